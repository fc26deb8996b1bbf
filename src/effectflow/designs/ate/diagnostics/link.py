"""The fitted index's coefficients, and its link with a bootstrap band."""

import numpy as np

from effectflow.inference.bootstrap import multiplier_draws
from effectflow.learners.index.likelihood import hermite
from effectflow.learners.index.linearization import Linearization
from effectflow.learners.index.single_index import IndexModel
from effectflow.learners.training import Training
from effectflow.numerics.linear import weighted_quantile
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.charts import Chart, Layer
from effectflow.schemas.fits import Findings, Fit

DRAWS = 500
_BINS = 20
_WIDEST = 3.0  # log odds


def index_and_link(data: Training, model: IndexModel, level: float, seed: int) -> Findings:
    """The model on all rows. Under separation its coefficients have no estimate to show."""
    if model.separated or not model.converged:
        reason = "the arms are separated" if model.separated else "the fit did not converge"
        return Findings({"link_unavailable": reason})
    fit = model.linearized(data)
    values = zip(data.columns, *model.coefficients(fit, data.clusters), strict=True)
    diagnostics = {
        "index_coefficients": [
            {"covariate": name, "coefficient": value, "std_error": error}
            for name, value, error in values
        ],
        "link_coefficients": model.point.link,
        "link_draws": DRAWS,
    }
    return Findings(diagnostics, charts=(_chart(fit, model.bounds, data.clusters, level, seed),))


def drawn_links(fit: Linearization, clusters: Ints, seed: int) -> Floats:
    """The link's coefficients in each draw of a wild bootstrap of the likelihood's scores."""
    scores = Fit((), fit.link_influence(clusters), Findings())
    return fit.point.link + multiplier_draws(scores, seed, 0, DRAWS)


def band(links: Floats, grid: Floats, level: float) -> Floats:
    """The pointwise band's lower and upper edge."""
    curves = links @ hermite(grid, links.shape[1] - 1)
    return np.quantile(curves, [(1 - level) / 2, (1 + level) / 2], axis=0)


def _binned(fit: Linearization, edges: Floats) -> tuple[Floats, Floats]:
    """The mean index and the observed log odds, in each bin with several rows of both arms."""
    bins, rows = np.searchsorted(edges, fit.index), fit.rows
    total, treated, index, ones, zeros = (
        np.bincount(bins, weights=values, minlength=len(edges) + 1)[1:-1]
        for values in (
            rows.share,
            rows.share * rows.treated,
            rows.share * fit.index,
            rows.treated,
            1 - rows.treated,
        )
    )
    kept = np.minimum(ones, zeros) >= 3
    return index[kept] / total[kept], np.log(treated[kept] / (total - treated)[kept])


def _known(grid: Floats, low: Floats, high: Floats) -> Floats:
    """The ends of the range in which the band says something. A polynomial's flares beyond it."""
    width = high - low
    return grid[np.flatnonzero(width <= max(_WIDEST, 2.5 * width.min()))[[0, -1]]]


def _chart(
    fit: Linearization, bounds: tuple[float, float], clusters: Ints, level: float, seed: int
) -> Chart:
    # The range follows the rows that inform the link, which are those whose arm is in doubt.
    information = fit.rows.share * fit.fitted * (1 - fit.fitted)
    ends = np.array([weighted_quantile(fit.index, information, share) for share in (0.005, 0.995)])
    grid = np.linspace(max(ends[0], bounds[0]), min(ends[1], bounds[1]), 101)
    links = drawn_links(fit, clusters, seed)
    ends = _known(grid, *band(links, grid, 0.95))
    grid = np.linspace(ends[0], ends[1], 101)
    low, high = band(links, grid, level)
    x, y = _binned(fit, np.linspace(ends[0] - 1e-9, ends[1] + 1e-9, _BINS + 1))
    line = np.polyfit(fit.index, fit.log_odds, 1, w=np.sqrt(information))
    curve = fit.point.link @ hermite(grid, fit.point.degree)
    layers = [
        Layer(kind="band", label=f"{100 * level:.6g}% band", x=grid, low=low, high=high),
        Layer(kind="line", label=f"Link of degree {fit.point.degree}", x=grid, y=curve),
        Layer(kind="points", label="Observed, in bins", x=x, y=y),
    ]
    if fit.point.degree > 1:
        layers.append(Layer(kind="line", label="Straight link", x=grid, y=np.polyval(line, grid)))
    return Chart(
        name="link",
        title="The propensity's link",
        caption="The log odds of treatment along the covariates' index, with a pointwise band "
        f"from {DRAWS} bootstrap draws. It is drawn where the rows pin it down. A plain logit "
        "would make it a straight line.",
        x_label="Index, in standard deviations",
        y_label="Log odds of treatment",
        layers=tuple(layers),
    )

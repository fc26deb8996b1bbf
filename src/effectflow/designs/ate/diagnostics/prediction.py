"""How well the nuisances predict, and whether a known propensity can be believed."""

import numpy as np

from effectflow.inference.intervals import p_value
from effectflow.learners import training
from effectflow.numerics.linear import two_values
from effectflow.schemas.arrays import Floats
from effectflow.schemas.fits import Findings
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample
from effectflow.scores.crossfit import Predictions

_LARGEST_RESIDUALS = 5
_MOST_HELD = 0.5
_FEWEST_FOR_TAILS = 100  # with fewer, a few rows hold half of the squares even under normal noise
_MISMATCH = 0.001


def log_loss(sample: Sample, propensity: Floats | float) -> float:
    """The mean negative log likelihood of the treatments."""
    own = np.where(sample.roles["treatment"] == 1, propensity, 1 - propensity)
    return training.log_loss(own, sample.weights)


def members(propensities: Predictions, outcomes: Predictions) -> Findings:
    """Each stack's members, with their weights and out-of-fold losses."""
    chances = [{k: v for k, v in row.items() if k != "model"} for row in propensities.members]
    tables = {"propensity_members": chances, "outcome_members": outcomes.members}
    return Findings({name: list(table) for name, table in tables.items() if table})


def out_of_fold_fit(sample: Sample, propensity: Floats, means: Floats) -> Findings:
    """How well the nuisances predict rows that they didn't see, beside a constant."""
    treated, share = sample.roles["treatment"] == 1, sample.weights / sample.weights.sum()
    squares = share * (sample.outcome - np.where(treated, means[:, 1], means[:, 0])) ** 2
    variance = share @ (sample.outcome - share @ sample.outcome) ** 2
    diagnostics = {
        "propensity_log_loss": log_loss(sample, propensity),
        "constant_log_loss": log_loss(sample, float(share @ treated)),
        "outcome_mse": squares.sum(),
        "outcome_r_squared": 1 - squares.sum() / variance,
    }
    if two_values(sample.outcome):
        return Findings(diagnostics)
    return Findings(diagnostics, (_tails(sample, squares / max(squares.sum(), 1e-18 * variance)),))


def _tails(sample: Sample, shares: Floats) -> Check:
    if sample.n < _FEWEST_FOR_TAILS:
        reason = f"Heavy tails can't be told from chance in under {_FEWEST_FOR_TAILS} rows."
        return Check.not_run(code="heavy_tails", reason=reason)
    held = round(np.partition(shares, -_LARGEST_RESIDUALS)[-_LARGEST_RESIDUALS:].sum(), 2)
    return Check.judged(
        code="heavy_tails",
        doubt=held > _MOST_HELD,
        detail=f"{_LARGEST_RESIDUALS} rows hold {held:.0%} of the unexplained variance of "
        f"{sample.names['outcome']!r}, against a limit of {_MOST_HELD:.0%}.",
        remedy="With tails this heavy, a mean effect may not exist and its interval is unreliable. "
        "Check those rows' outcome and covariates for errors, or transform or cap the extreme "
        "values.",
    )


def known_propensity_check(sample: Sample, known: Predictions) -> Findings:
    """Whether as many rows were treated as the stated chances imply: overall and, where those
    vary, among the rows with a chance above the mean and among the others."""
    treated, chance = sample.roles["treatment"], known.values[0, :, 1]
    high = chance > chance.mean() + 1e-9
    groups = {"all rows": np.ones(sample.n, bool)}
    if high.any():
        groups |= {"the rows with higher chances": high, "the rows with lower chances": ~high}
    tails = {}
    for name, rows in groups.items():
        sums = np.bincount(sample.clusters, (treated - chance) * rows)
        variance = max(sums @ sums, rows @ (chance * (1 - chance)))
        tails[name] = float(f"{p_value(sums.sum() / np.sqrt(variance)):.2g}")
    worst = min(tails, key=tails.__getitem__)
    check = Check.judged(
        code="propensity_mismatch",
        doubt=tails[worst] < _MISMATCH,
        detail=f"Of {worst}, {treated[groups[worst]].mean():.1%} were treated where "
        f"'known_propensity' implies {chance[groups[worst]].mean():.1%}, with p = "
        f"{tails[worst]:.2g} against a limit of {_MISMATCH}.",
        remedy="The stated chances are wrong, or rows were lost from one arm, which biases an "
        "experiment. Check how the rows were assigned and recorded, or remove 'known_propensity'.",
    )
    return Findings(checks=(check,))

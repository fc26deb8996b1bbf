"""Whether the data can bear the estimate: cell sizes, overlap, weights and thin neighbourhoods.

The target cell is the treated group in the after period. The other cells are reweighted to
resemble it, which works only if they have rows like its rows. A sample may have two parts, a panel
and cross-sections. Each check then reports the part that fares worse.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from effectflow.designs.did.composition import unmatched
from effectflow.designs.did.estimators import floors
from effectflow.designs.did.local import Smoothed
from effectflow.designs.did.pairing import paired_rows, row_level_category
from effectflow.designs.did.parts import Part
from effectflow.learners.training import own_arm
from effectflow.numerics.linear import effective_size
from effectflow.schemas.arrays import Floats
from effectflow.schemas.fits import Findings
from effectflow.schemas.naming import quoted
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample
from effectflow.scores.crossfit import Predictions
from effectflow.scores.effect import Effect
from effectflow.scores.support import LEAST_EFFECTIVE, overlap_check, unsupported

THIN_CELL = 30
THIN_CELL_WITH_COVARIATES = 100
ROWS_PER_COVARIATE = 10
CLUSTERS_IN_CELL = 4
CLUSTERS_IN_CELL_UNCORRECTED = 10
MANY_THIN = 0.1
MANY_UNMATCHED = 0.1
MANY_UNLIKELY = 0.05
_WEIGHTS_SHOWN = 5


class Support(NamedTuple):
    """A part's first stage. `overlap` describes the weights of each cell but the target."""

    part: Part
    chances: Predictions
    means: Predictions
    overlap: list[dict[str, Any]]

    @classmethod
    def of(
        cls,
        part: Part,
        chances: Predictions,
        means: Predictions,
        effects: Sequence[Effect],
        clip: float | None,
    ) -> "Support":
        """With repeated splits, each row's weight is its mean over them."""
        weights = np.abs(np.mean([effect.weighting()[0] for effect in effects], axis=0))
        return cls(part, chances, means, list(_overlap(part, chances.values, weights, clip)))

    def local_fits(self) -> dict[str, Smoothed]:
        """The first stage's two models, if they are local polynomials."""
        fits = {"propensity": self.chances, "outcome": self.means}
        return {name: fit for name, fit in fits.items() if isinstance(fit, Smoothed)}

    def thin(self) -> dict[str, int]:
        """How many rows had too few neighbours for each local fit, and were smoothed more."""
        return {name: int(fit.stabilized.sum()) for name, fit in self.local_fits().items()}

    def diagnostics(self) -> dict[str, Any]:
        part, chances, means, overlap = self
        found: dict[str, Any] = {
            "nuisance": chances.method,
            "propensity_log_loss": chances.loss,
            "outcome_mse": means.loss,
            "overlap": dict(zip(part.names, overlap, strict=False)),
        }
        if thin := self.thin():
            found["bandwidths"] = {
                k: v for fit in self.local_fits().values() for k, v in fit.bandwidths.items()
            }
            found["thin_neighbourhoods"] = thin
        if chances.members:
            found |= {"propensity_members": chances.members, "outcome_members": means.members}
        if categories := part.categories:
            found["fixed_effects"] = {
                item.name: {
                    "levels": int(item.counts.any(axis=1).sum()),
                    "lies": item.scope.replace("_", " "),
                }
                for item in categories
            }
        return found


def _overlap(
    part: Part, chances: Floats, weights: Floats, clip: float | None
) -> Iterator[dict[str, Any]]:
    clipped = own_arm(chances, part.cells).min(axis=0) < floors(part, clip)[part.cells]
    at_target, least = chances[:, part.target], floors(part, None)
    for cell in range(part.classes - 1):
        inside = part.cells == cell
        unlikely, own = unsupported(at_target[..., cell], least[cell]).mean(axis=0), weights[inside]
        yield {
            "least_probability": float(at_target[..., cell].min()),
            "unsupported_share": float(np.average(unlikely, weights=part.weights[part.target])),
            "clipped_rows": int(clipped[inside].sum()),
            "effective_rows": effective_size(own),
            "largest_weights": np.sort(own)[::-1][:_WEIGHTS_SHOWN].tolist(),
        }


def support_checks(supports: Sequence[Support], small_sample: bool) -> Iterator[Check]:
    """Every check that applies to these parts."""
    parts = [support.part for support in supports]
    yield from _clusters_check(parts, small_sample)
    if parts[0].covariates.variables or parts[0].covariates.absorbed:
        yield _overlap_check(supports)
        yield _weights_check(supports)
    if supports[0].thin():
        yield _neighbourhoods_check(supports)


def rows_findings(parts: Sequence[Part], small_sample: bool) -> Findings:
    """A small cell is a doubt where the interval can't allow for it, and otherwise a remark.

    The small-sample correction allows for few rows, but not for models fitted to them.
    """
    part = min(parts, key=lambda part: part.counts().min())
    covariates, cell = len(part.covariates.variables), int(part.counts().argmin())
    needed = ample = THIN_CELL_WITH_COVARIATES if covariates else THIN_CELL
    if small_sample:
        needed = CLUSTERS_IN_CELL
    needed, count = max(needed, ROWS_PER_COVARIATE * covariates), part.counts()[cell]
    found = (
        f"The {part.label(cell)} cell has {'only ' * int(count < max(needed, ample))}{count:,} "
        f"{'unit' if part.kind == 'panel' else 'row'}{'s' * int(count > 1)}"
    )
    check = Check.judged(
        code="thin_cell",
        doubt=count < needed,
        detail=f"{found}, the fewest of any, and needs {needed:,}"
        f"{f' for {covariates} covariates' if covariates > 1 else ''}.",
        remedy="The estimate leans on those few, and its interval on their being roughly normal. "
        f"Add data{', or check that the result holds with fewer covariates' * bool(covariates)}.",
    )
    remark = f"{found}, and the interval is widened for that."
    return Findings(checks=(check,), remarks=(remark,) * int(needed <= count < ample))


def _clusters_check(parts: Sequence[Part], small_sample: bool) -> Iterator[Check]:
    """Whether each cell spans enough clusters.

    It is skipped where every row is its own cluster, and where a cell is a single cluster, which
    the check `single_cluster` reports.
    """
    found = [
        (count, part.label(cell))
        for part in parts
        for cell, count in enumerate(part.cluster_counts())
        if count < part.counts()[cell]
    ]
    if not found or min(found)[0] == 1:
        return
    count, label = min(found)
    least = CLUSTERS_IN_CELL if small_sample else CLUSTERS_IN_CELL_UNCORRECTED
    yield Check.judged(
        code="few_clusters_in_cell",
        doubt=count < least,
        detail=f"The {label} cell lies in {count:,} clusters, and "
        f"{'the corrected' if small_sample else 'an uncorrected'} interval wants {least}.",
        remedy="The interval is widened for this, but so few say little about their own noise. "
        "Add clusters to that cell if you can."
        if small_sample
        else "However many the study has, the interval is then too short. Set small_sample: true.",
    )


def _gaps(support: Support) -> Iterator[tuple[float, float, str]]:
    """Each way in which target rows can lack similar rows in another cell.

    An item has the share of the target that is affected, the share that is tolerated, and a clause
    that describes the gap.
    """
    part = support.part
    for cell, found in enumerate(support.overlap):
        words = f"rows with the same covariates are almost never in the {part.label(cell)} cell"
        yield found["unsupported_share"], MANY_UNLIKELY, words
    for name, cell, share in unmatched(part):
        words = f"{quoted(name)} has a value beyond those in the {part.label(cell)} cell"
        yield share, MANY_UNMATCHED, words
    if part.unmatched:
        words = f"the level of {quoted(part.unmatched.name)} is missing from a cell to compare with"
        yield part.unmatched.share, MANY_UNMATCHED, words


def _overlap_check(supports: Sequence[Support]) -> Check:
    """Report the gap that is largest against its limit.

    Among gaps over their limits, one that names a covariate wins, since the user can act on it.
    """
    found = [
        (round(share, 3), limit, words, support.part)
        for support in supports
        for share, limit, words in _gaps(support)
    ]
    share, limit, words, part = max(
        found, key=lambda item: (item[0] > item[1] == MANY_UNMATCHED, item[0] / item[1])
    )
    return overlap_check(
        share,
        limit,
        f"{part.label(part.classes - 1)} cell",
        words,
        "The estimate extrapolates to such rows or, for a fixed effect, leaves them out, "
        "and its error counts neither. Coarsen or remove the covariates that set the cells apart, "
        "or restrict the sample to where they overlap.",
    )


def _weights_check(supports: Sequence[Support]) -> Check:
    found = [
        (own["effective_rows"] / effective_size(part.weights[part.cells == cell]), cell, own, part)
        for part, *_, overlap in supports
        for cell, own in enumerate(overlap)
    ]
    kept, cell, own, part = min(found, key=lambda item: item[0])
    return Check.judged(
        code="extreme_weights",
        doubt=round(kept, 3) < LEAST_EFFECTIVE,
        detail=f"Balancing leaves the {part.counts()[cell]:,} rows of the {part.label(cell)} cell "
        f"worth about {own['effective_rows']:,.0f}, which is {kept:.1%} of what they were worth, "
        f"against a floor of {LEAST_EFFECTIVE:.0%}.",
        remedy=f"One row carries {own['largest_weights'][0]:.0%} of that cell's weight. Check "
        "that the estimate holds under a larger 'clip', or with fewer covariates.",
    )


def _neighbourhoods_check(supports: Sequence[Support]) -> Check:
    support = max(supports, key=lambda item: max(item.thin().values()) / len(item.part.cells))
    thin, rows = support.thin(), len(support.part.cells)
    most = int(MANY_THIN * rows)
    return Check.judged(
        code="thin_neighbourhoods",
        doubt=max(thin.values()) > most,
        detail=f"Of {rows:,} rows, {thin['propensity']:,} had too thin a neighbourhood for the "
        f"local propensity, and {thin['outcome']:,} for a local outcome regression; the limit "
        f"is {most:,}.",
        remedy="Those fits were smoothed further, which can bias the estimate and hide a lack of "
        "overlap. Use fewer covariates, a lower 'order' or a wider 'bandwidth', or compare with "
        "nuisance: linear.",
    )


def pairing_checks(sample: Sample, parts: Sequence[Part]) -> Iterator[Check]:
    """Whether the units could be read as a panel, and whether those seen only once were lost."""
    if "unit" not in sample.roles:
        return
    paired, name, kinds = paired_rows(sample), sample.names["unit"], [part.kind for part in parts]
    units = np.count_nonzero(np.bincount(sample.roles["unit"][paired]))
    category = row_level_category(sample) if units else None
    reason = f", so that each row is adjusted for its own {quoted(category)}" if category else ""
    yield Check.judged(
        code="panel_not_used",
        doubt="panel" not in kinds and not category,
        detail=f"{units:,} units of {quoted(name)} are seen in both periods, and they were "
        f"{'' if 'panel' in kinds else 'not '}read as a panel{reason}.",
        remedy="Some cell has too few paired or unpaired rows to split the sample into a panel "
        "and the rest. All rows were read as repeated cross-sections, with a unit's rows in one "
        "cluster. If you expected a panel, check that identifiers match across the periods.",
    )
    if "panel" in kinds:
        unpaired, dropped = sample.n - int(paired.sum()), len(parts) == 1
        yield Check.judged(
            code="unpaired_rows_dropped",
            doubt=unpaired and dropped,
            detail=f"{unpaired:,} of {sample.n:,} rows have a unit of {quoted(name)} that is seen "
            f"in one period, and {'they were' if unpaired and dropped else 'none was'} dropped.",
            remedy="Too few of them lie in some cell to give an estimate of their own, so the "
            f"result describes the {units:,} units seen in both. To use every row, give {name!r} "
            "as 'cluster' instead of 'unit'.",
        )

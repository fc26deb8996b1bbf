"""The cells' sizes and means, and how their covariates differ."""

from collections.abc import Iterator

import numpy as np

from effectflow.designs.did.parts import CELLS, SIGNS, Part, cells_of, outcome_of
from effectflow.inference.intervals import critical_value
from effectflow.inference.small_sample import correct_means
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.charts import Chart, Layer
from effectflow.schemas.fits import Findings, Fit
from effectflow.schemas.naming import mention, quoted
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample

_GROUPS = ("comparison", "treated")
_MOST_CHARTED = 20
_VISIBLE = 0.05  # the least adjustment that is drawn, in standard errors
_SMALL_SHIFT = 0.1
_FALSE_ALARMS = 0.01


def unmatched(part: Part) -> Iterator[tuple[str, int, float]]:
    """For each covariate and other cell, the share of the target's weight that the cell lacks.

    A cell lacks the categories that none of its rows has, and the values outside its range.
    """
    members = [np.flatnonzero(part.cells == cell) for cell in range(part.classes)]
    weights = part.weights[members[-1]]
    for variable in part.covariates.variables:
        codes = variable.codes
        values = part.covariates.matrix[:, variable.columns[0]] if codes is None else codes
        wanted = values[members[-1]]
        for cell, rows in enumerate(members[:-1]):
            seen = values[rows]
            if codes is None:
                lacking = (wanted < seen.min()) | (wanted > seen.max())
            else:
                lacking = ~np.isin(wanted, seen)
            yield variable.name, cell, 1.0 if lacking.all() else weights @ lacking / weights.sum()


def _cell_means(values: Floats, cells: Ints, weights: Floats) -> Floats:
    return np.bincount(cells, weights * values) / np.bincount(cells, weights)


def _shifts(values: Floats, cells: Ints, weights: Floats) -> list[float]:
    """Each group's change of mean, in standard deviations of the whole sample."""
    centred = values - np.average(values, weights=weights)
    means = _cell_means(centred, cells, weights) / np.sqrt(np.average(centred**2, weights=weights))
    return [means[1] - means[0], means[3] - means[2]]


def within_units(sample: Sample, part: Part) -> Iterator[Check]:
    """Where a unit's rows differ in a covariate, whether its mix of them changed by group.

    A panel adjusts for a unit's covariates before the treatment, and so not for such a change.
    """
    if part.periods is None:
        return
    before, covariates, found = part.periods[0], sample.covariates(), []
    signed = part.weights / np.bincount(part.cells, part.weights)[part.cells] * (2 * part.cells - 1)
    level = 1 - _FALSE_ALARMS / max(len(covariates.names), 1)
    for name, column in zip(covariates.names, covariates.matrix.T, strict=True):
        if (column[before.rows] == column[part.earlier][before.units]).all():
            continue
        change = outcome_of(column, part) / column.std()
        centred = change - _cell_means(change, part.cells, part.weights)[part.cells]
        error = correct_means(signed * centred, signed, part.cells, part.clusters)
        noise = critical_value(level, 0.0, error.degrees_of_freedom) * error.std_error
        found.append((round(abs(signed @ change), 2), round(max(_SMALL_SHIFT, noise), 2), name))
    if found:
        shift, limit, name = max(found, key=lambda item: item[0] / item[1])
        yield Check.judged(
            code="composition_within_units",
            doubt=shift > limit,
            detail=f"Within units, the two groups' changes in {quoted(name)} differ by {shift:.2f} "
            f"standard deviations, against a limit of {limit:.2f}.",
            remedy="A panel doesn't adjust for that. Unless the treatment caused it, give "
            f"{sample.names['unit']!r} as 'cluster' and as a covariate, instead of as 'unit'.",
        )


def composition(sample: Sample) -> Findings:
    """How each covariate moved between the periods, within each group."""
    covariates, cells = sample.covariates(), cells_of(sample)
    shifts = np.array([_shifts(column, cells, sample.weights) for column in covariates.matrix.T])
    by_name = {
        name: dict(zip(_GROUPS, pair, strict=True))
        for name, pair in zip(covariates.names, shifts, strict=True)
    }
    largest = np.argsort(-np.abs(shifts).max(axis=1), kind="stable")[:_MOST_CHARTED]
    points = [
        Layer(kind="points", label=group.capitalize(), x=range(len(largest)), y=column[largest])
        for group, column in zip(_GROUPS, shifts.T, strict=True)
    ]
    chart = Chart(
        name="composition",
        title="Shift in composition",
        caption="How far each covariate's mean moved from before to after, the largest moves "
        "first. Moves far from zero mean that a group's make-up changed, which the headline "
        "estimate allows for and the stationary one doesn't.",
        y_label="Change in standard deviations",
        layers=(*points, Layer(kind="y_rule", y=[0])),
        categories=tuple(mention(covariates.names[column]) for column in largest),
        horizontal=True,
    )
    return Findings({"covariate_shift": by_name}, charts=(chart,))


def cell_means(sample: Sample, fit: Fit) -> Findings:
    """The four means, and where the treated group would have been without the treatment."""
    means = _cell_means(sample.outcome, cells_of(sample), sample.weights)
    paths = {
        "Comparison": means[:2],
        "Treated": means[2:],
        "Treated, on a parallel path": [means[2], means[2] + means[1] - means[0]],
    }
    caption = (
        "The mean outcome of each group in each period. The gap between the treated group and its "
        "parallel path is the unadjusted difference-in-differences."
    )
    effect = fit.estimates[0]
    if abs(means @ SIGNS["cross_sections"] - effect.value) > _VISIBLE * effect.std_error:
        paths["Treated, without treatment (adjusted)"] = [means[2], means[3] - effect.value]
        caption += (
            " The estimate is the gap to the adjusted path, which allows for who is in each cell."
        )
    chart = Chart(
        name="cells",
        title="The four cells",
        caption=caption,
        x_label=mention(sample.names["period"]),
        y_label=f"Mean of {mention(sample.names['outcome'])}",
        layers=tuple(Layer(kind="line", label=label, x=[0, 1], y=y) for label, y in paths.items()),
        categories=sample.levels["period"],
    )
    by_cell = dict(zip(CELLS["cross_sections"], means, strict=True))
    return Findings({"cell_means": by_cell}, charts=(chart,))

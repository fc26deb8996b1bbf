"""The sample as a grid of units by periods. What can't be one is refused here."""

from dataclasses import dataclass, replace

import numpy as np

from effectflow.designs.panels.calendar import Calendar
from effectflow.designs.panels.starts import adoption_of
from effectflow.designs.synthetic.matching import Launch
from effectflow.numerics.absorb import absorb, regress
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.sample import Sample
from effectflow.schemas.synthetic import Inference, SyntheticSettings

FEWEST_EARLIER = 3
FEWEST_DONORS = 2
_MANY_TREATED = 20


@dataclass(frozen=True)
class Grid:
    """Where each row belongs. Units are in order of their start, so the treated come first.

    `units` are their codes in the sample, and a control's start is `len(calendar)`. `cells` counts
    along each unit's periods in turn, and is -1 for the rows of the controls that are `left_out`.
    """

    calendar: Calendar
    units: Ints
    starts: Ints
    cells: Ints
    left_out: Ints

    @property
    def treated(self) -> int:
        return int((self.starts < len(self.calendar)).sum())

    @property
    def controls(self) -> int:
        return len(self.starts) - self.treated

    @property
    def rows(self) -> int:
        return int((self.cells >= 0).sum())

    @property
    def extra_rows(self) -> int:
        """The rows beyond one for each unit and period."""
        return self.rows - len(self.units) * len(self.calendar)

    def has_placebos(self, inference: Inference) -> bool:
        """Whether the intervals come from placebos, and not from the jackknife."""
        if inference != "auto":
            return inference == "placebo"
        few = self.treated < _MANY_TREATED and self.controls >= 2 * self.treated
        return few or self.treated == 1


@dataclass(frozen=True)
class Panel:
    """`observed` has each cell's mean outcome, and `launch` has it less what the covariates
    explain by their `slopes`. The `idle` covariates explain nothing."""

    grid: Grid
    observed: Floats
    launch: Launch
    slopes: dict[str, float]
    idle: tuple[str, ...]


def names_of(sample: Sample, units: Ints) -> list[str]:
    """Units as the source writes them."""
    return [sample.labels["unit"].word(unit) for unit in units]


def _named(sample: Sample, units: Ints) -> str:
    return f"{listing(sorted(names_of(sample, units)), 5)} in {sample.names['unit']!r}"


def grid_of(sample: Sample) -> Grid:
    """Read the starts, and leave out the controls that lack a period."""
    calendar, periods, row_starts = adoption_of(sample)
    unit, count = sample.roles["unit"], len(calendar)
    starts = np.empty(int(unit.max()) + 1, dtype=np.intp)
    starts[unit] = row_starts
    cells = np.sort(unit * count + periods, kind="stable")
    seen = np.bincount(cells[np.r_[True, cells[1:] != cells[:-1]]] // count)
    treated, gappy = starts < count, seen < count
    _require_treated(sample, calendar, starts)
    if (treated & gappy).any():
        _refuse_gaps(sample, calendar, periods, np.flatnonzero(treated & gappy))
    units = np.flatnonzero(~gappy)
    units = units[np.argsort(starts[units], kind="stable")]
    places = np.full(len(starts), -1)
    places[units] = np.arange(len(units))
    cells = np.where(gappy[unit], -1, places[unit] * count + periods)
    return Grid(calendar, units, starts[units], cells, np.flatnonzero(gappy))


def _require_treated(sample: Sample, calendar: Calendar, starts: Ints) -> None:
    name = sample.names.get("first_treated") or sample.names["treatment"]
    if starts.min() >= len(calendar):
        raise InputError(
            f"No unit's treatment in {name!r} starts by the last period, "
            f"{calendar.word(len(calendar) - 1)}. Check that it holds each treated unit's first "
            "treated period. To plan a launch, give one of the last periods as its start."
        )
    if len(early := np.flatnonzero(starts < min(FEWEST_EARLIER, len(calendar)))):
        raise InputError(
            f"There are too few periods before {name!r} starts for {_named(sample, early)}: "
            f"{starts[early].max()} at most, and matching a path takes {FEWEST_EARLIER}. Add "
            "earlier periods, leave these units out with 'where', or use design: event_study."
        )


def _refuse_gaps(sample: Sample, calendar: Calendar, periods: Ints, units: Ints) -> None:
    first = units[np.argmin(names_of(sample, units))]
    lacking = np.setdiff1d(np.arange(len(calendar)), periods[sample.roles["unit"] == first])
    raise InputError(
        f"A treated unit needs every period, and there are gaps in {_named(sample, units)}: "
        f"{sample.labels['unit'].word(first)!r} has no complete row for {sample.names['period']!r} "
        f"{listing(map(calendar.value, lacking), 5)}. Fill the gaps, leave those periods or units "
        "out with 'where', or use design: event_study."
    )


def check(sample: Sample, settings: SyntheticSettings) -> dict[str, int]:
    """Refuse a panel that has no estimate or no interval, and count its parts."""
    grid = grid_of(sample)
    placebos = grid.has_placebos(settings.inference)
    if not placebos and grid.treated == 1:
        raise InputError(
            "The jackknife leaves out each treated unit in turn, and there is only one. Remove "
            "'inference'."
        )
    if grid.controls < (needed := FEWEST_DONORS + grid.treated * placebos):
        lost = f", after leaving out {_named(sample, grid.left_out)} for gaps" * bool(
            len(grid.left_out)
        )
        other = "remove 'inference'" if placebos and grid.treated > 1 else "use design: event_study"
        raise InputError(
            f"Of the units in {sample.names['unit']!r}, {grid.treated:,} are treated and "
            f"{grid.controls:,} are never treated{lost}. It takes {needed:,} such controls. Add "
            f"some, keep only the periods that they all have with 'where', or {other}."
        )
    unit, period = np.divmod(grid.cells, len(grid.calendar))
    if np.ptp(earlier := sample.outcome[(unit >= grid.treated) & (period < grid.starts[0])]) == 0:
        raise InputError(
            f"{sample.names['outcome']!r} is {earlier[0]:g} for every control before the start, so "
            "there is no path to match. Choose an outcome that varied before the treatment."
        )
    return {
        "treated_units": grid.treated,
        "control_units": grid.controls,
        "controls_left_out": len(grid.left_out),
        "periods": len(grid.calendar),
        "periods_before": int(grid.starts[0]),
        "extra_rows_averaged": grid.extra_rows,
    }


def outline_of(sample: Sample, grid: Grid) -> Launch:
    """The launch without its outcomes. Units count alike, or by their rows' total weight."""
    masses: np.ndarray = np.ones(len(grid.units))
    if "weights" in sample.names:
        masses = np.bincount(sample.roles["unit"], sample.weights)[grid.units]
    return Launch(np.empty((len(masses), 0)), masses, grid.starts[: grid.treated])


def panel_of(sample: Sample) -> Panel:
    """Average each cell's rows, and take the covariates out."""
    grid = grid_of(sample)
    shape, used = (len(grid.units), len(grid.calendar)), grid.cells >= 0
    cells, weights = grid.cells[used], sample.weights[used]
    totals = np.bincount(cells, weights)

    def means(values: Floats) -> Floats:
        return np.bincount(cells, weights * values[used]) / totals

    observed, covariates = means(sample.outcome), sample.covariates()
    outcomes, slopes, idle = observed, dict[str, float](), tuple[str, ...]()
    if covariates.names:
        matrix = np.column_stack([means(column) for column in covariates.matrix.T])
        found, varies = _slopes(observed, matrix, grid)
        outcomes = observed - (matrix - matrix.mean(axis=0)) @ found
        slopes = {covariates.names[i]: float(found[i]) for i in np.flatnonzero(varies)}
        idle = tuple(v.name for v in covariates.variables if not varies[list(v.columns)].any())
    launch = replace(outline_of(sample, grid), outcomes=outcomes.reshape(shape))
    return Panel(grid, observed.reshape(shape), launch, slopes, idle)


def _slopes(outcomes: Floats, matrix: Floats, grid: Grid) -> tuple[Floats, np.ndarray]:
    """The slopes within units and periods, and which columns vary within both.

    Only untreated cells are used, so that no effect is mistaken for a covariate's work.
    """
    untreated = np.arange(len(grid.calendar)) < grid.starts[:, None]
    levels, kept = np.nonzero(untreated), untreated.ravel()
    equal = np.ones(len(levels[0]))
    within = absorb(matrix[kept], levels, equal)
    # Averaging rows leaves rounding error in a column that is constant.
    varies = within.std(axis=0) > 1e-12 * np.abs(matrix).max(axis=0)
    slopes = np.zeros(len(varies))
    if varies.any():
        slopes[varies] = regress(outcomes[kept, None], within[:, varies], levels, equal)[1][:, 0]
    return slopes, varies

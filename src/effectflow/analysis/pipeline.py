"""The order of the stages, which `estimate`, the study flow and the public tasks all follow.

ingest -> validate -> split -> fit_nuisances -> final_stage -> infer
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib import metadata
from platform import python_version
from typing import Any

import numpy as np

from effectflow.analysis import gap_check, labelling, partitioned
from effectflow.analysis.dating import ROLLING_WINDOW
from effectflow.analysis.descriptives import descriptives
from effectflow.analysis.frames import FrameSnapshot
from effectflow.analysis.groupings import Groupings, read_groupings
from effectflow.analysis.pushdown import reading_stage
from effectflow.analysis.scoring import Predictor
from effectflow.analysis.subgroups import adjusted_plan, subgroup_stage
from effectflow.designs import get_design
from effectflow.designs.protocol import Plan
from effectflow.inference import bootstrap
from effectflow.inference.assignment import forgotten_cluster
from effectflow.inference.intervals import analytic_row
from effectflow.inference.sequential import sequential_row
from effectflow.partitions.intake import Surveyed, require_rows, surveyed
from effectflow.readers.sources import Snapshot
from effectflow.reports.sections import charts_of
from effectflow.schemas.arrays import Floats
from effectflow.schemas.fits import Findings, Fit, merged
from effectflow.schemas.layout import Layout
from effectflow.schemas.plain import plain
from effectflow.schemas.results import Check, Narrative, ResultRecord
from effectflow.schemas.sample import Sample, Validated
from effectflow.schemas.settings import Settings
from effectflow.scores.learning import learning_check
from effectflow.stages import Runner, Stage, in_order
from effectflow.tables.table import Table
from effectflow.validation.gaps import assumptions_of
from effectflow.validation.validate import validate

_LIBRARIES = (
    "effectflow numpy scipy pandas pyarrow scikit-learn numba pandera rdrobust rddensity "
    "matplotlib pyreadstat python-calamine rdata lightgbm xgboost xgboost-cpu"
)
_SPELLING = ("decimal", "thousands", "missing_values", "not_missing", "flags", "amounts")
_LAST_CHARTS = ("splits", "bootstrap")  # the design's own figures come before those on noise


@cache
def versions() -> dict[str, str]:
    """The versions of Python and of each installed library that can change a result."""
    found = {"python": python_version()}
    for library in _LIBRARIES.split():
        try:
            found[library] = metadata.version(library)
        except metadata.PackageNotFoundError:
            continue
    return found


class Intake:
    """One reading of the columns in `wanted`, which the studies of `layouts` can share."""

    def __init__(
        self, snapshot: Snapshot, wanted: tuple[str, ...], layouts: Sequence[Layout] = ()
    ) -> None:
        self._snapshot = snapshot
        self._table = reading_stage(snapshot, wanted, layouts)
        self._groupings: Stage[Groupings | str] | None = None
        self._validations: dict[str, Stage[Validated]] = {}

    def table(self, runner: Runner) -> Table:
        """The columns as they were read."""
        return runner.run([self._table])[0]

    def prepare(self, runner: Runner, settings: Settings) -> Validated:
        """Validate the data for one study, and refuse what its design can't use."""
        if self._snapshot.partitioned:
            return checked(surveyed(runner, self._snapshot, settings), settings)
        layout = settings.layout()
        stage = Stage("validate", "", validate, self._table.output, layout)
        [data] = runner.run([self._validations.setdefault(repr(layout), stage)])
        digest = None if isinstance(self._snapshot, FrameSnapshot) else self._snapshot.digest
        summary = data.summary.model_copy(update={"name": self._snapshot.name, "digest": digest})
        if self._groupings is None:
            source = (self._snapshot, data.header, summary.rows_read)
            self._groupings = Stage("diagnostics", "other columns", read_groupings, *source)
        options = {key: value for key, value in self._snapshot.options if key in _SPELLING}
        data = replace(data, summary=summary, groupings=self._groupings, read_options=options)
        return checked(data, settings)


def checked(data: Validated, settings: Settings) -> Validated:
    """Refuse data that the design can't use with these settings, count its groups, and label it."""
    labels = labelling.labels_of(data, settings)
    groups = get_design(settings.design).check(data.sample, settings)
    if isinstance(data, Surveyed):
        groups = partitioned.groups_of(data, settings, groups)
    summary = data.summary.model_copy(update={"groups": groups, "labels": labels})
    return replace(data, summary=summary)


def prepare(runner: Runner, snapshot: Snapshot, settings: Settings) -> Validated:
    """Read and validate one study's data."""
    layout = settings.layout()
    return Intake(snapshot, layout.wanted(), [layout]).prepare(runner, settings)


@dataclass(frozen=True)
class Analysis:
    """A validated study with its stages laid out."""

    data: Validated
    settings: Settings
    plan: Plan
    inference: Sequence[Stage[Floats]]
    describe: Callable[[Sample, Any], Narrative]

    @classmethod
    def of(
        cls, data: Validated, settings: Settings, predictions: Mapping[str, Floats] | None = None
    ) -> "Analysis":
        """`predictions` were made elsewhere, and stand in for the design's own nuisances."""
        design, given, settings = get_design(settings.design), settings, settings.unlabelled()
        describe: Callable[[Sample, Any], Narrative]
        if isinstance(data, Surveyed):
            plan, describe = partitioned.plan(data, settings), partial(partitioned.describe, data)
        elif predictions is None or design.supplied is None:
            plan, describe = adjusted_plan(data, settings), design.describe
        else:
            plan = design.supplied.plan(data.sample, settings, predictions)
            describe = design.supplied.describe or design.describe
        function: Callable[..., Floats] = bootstrap.multiplier_draws
        function, arguments = plan.resample or (function, (plan.final.output,))
        inference = [
            Stage("inference", f"draws {a + 1}-{b}", function, *arguments, settings.seed, a, b)
            for a, b in bootstrap.chunks(settings.bootstrap)
        ]
        if not isinstance(data, Surveyed):
            plan = _with_shared_checks(plan, data, settings)
        if not settings.diagnostics:
            plan = replace(plan, diagnostics=(), comparisons=())
        if data.subgroups is not None:
            plan = replace(plan, summaries=(*plan.summaries, subgroup_stage(data, settings, plan)))
        return cls(data, given, plan, inference, describe)

    def split_stages(self) -> list[Stage[Any]]:
        """The stages that divide the rows."""
        dividing = [s for s in self.nuisance_stages() if s.step == "split"]
        return dividing if self.plan.folds is None else [*dividing, self.plan.folds]

    def nuisance_stages(self) -> list[Stage[Any]]:
        """All that the final stage reads."""
        return in_order([self.plan.final])[:-1]

    def stages(self) -> list[Stage[Any]]:
        """Every stage that a full result needs."""
        plan = self.plan
        return [plan.final, *self.inference, *plan.summaries, *plan.comparisons, *plan.diagnostics]

    def estimate(self, runner: Runner) -> ResultRecord:
        """The result without the diagnostic stages' findings."""
        beside = [*self.plan.summaries, *self.plan.comparisons]
        fit, *rest = runner.run([self.plan.final, *self.inference, *beside])
        draws, findings = rest[: len(self.inference)], rest[len(self.inference) :]
        record = self._record(fit, np.concatenate(draws) if draws else None)
        return _with_findings(record, findings)

    def diagnose(self, runner: Runner, record: ResultRecord) -> ResultRecord:
        """The result with the diagnostic stages' findings, descriptives and its table's figure."""
        record = _with_findings(record, runner.run(self.plan.diagnostics))
        data, added = self.data, dict[str, Any](charts=charts_of(record))
        if not isinstance(data, Surveyed):  # whose sample is only a pilot
            added["descriptives"] = descriptives(data.sample, self.settings, data.summary)
        return record.model_copy(update=added)

    def row_values(self, runner: Runner) -> dict[str, np.ndarray]:
        """The final stage's values per row, in the source's order, with each row's position."""
        require_rows(self.data, "values for each row")
        [fit] = runner.run([self.plan.final])
        return in_source_order(self.data, fit.rows)

    def predictor(self, runner: Runner) -> Predictor | None:
        """What scores new rows, if the study has a model of each row's effect."""
        if self.plan.model is None:
            return None
        [model] = runner.run([self.plan.model])
        return Predictor(model.model_copy(update={"read_options": plain(self.data.read_options)}))

    def _record(self, fit: Fit, draws: Floats | None) -> ResultRecord:
        settings, sample = self.settings, self.data.sample
        rows = [analytic_row(estimate, settings.level) for estimate in fit.estimates]
        findings = [fit.findings, Findings(checks=self.data.checks)]
        if draws is not None:
            row, found = bootstrap.summarize(fit.estimates[0], draws, settings.level)
            rows[1:1] = [row] if row else []
            findings.append(found)
            if self.plan.read_draws:
                findings.append(self.plan.read_draws(fit, draws))
        if settings.planned_rows is not None:
            size = fit.rows_used or sample.n, settings.planned_rows
            rows.append(sequential_row(fit.estimates[0], settings.level, *size))
            if any(condition.rolls for condition in settings.where.values()):
                findings.append(Findings(checks=(ROLLING_WINDOW,)))
        if not settings.diagnostics:
            reason = "The study has diagnostics: false, so this was not checked."
            skipped = (Check.not_run(code=code, reason=reason) for code in self.plan.skippable)
            findings.append(Findings(checks=tuple(skipped)))
        narrative = self.describe(labelling.of_sample(sample, self.data.summary), settings)
        gappy = {self.data.summary.label(k): n for k, n in self.data.summary.gaps_flagged.items()}
        assumptions = (*narrative.assumptions, *assumptions_of(gappy))
        record = ResultRecord(
            **rows[0].model_dump(exclude={"estimator"}),
            n=fit.rows_used or sample.n,
            design=str(settings.design),
            level=settings.level,
            estimators=tuple(rows),
            warnings=(),
            diagnostics={},
            narrative=narrative.model_copy(update={"assumptions": assumptions}),
            data=self.data.summary,
            settings=plain(settings),
            versions=versions(),
        )
        return _with_findings(record, findings)


def _with_shared_checks(plan: Plan, data: Validated, settings: Settings) -> Plan:
    """The checks that every design gets: on how the treatment was assigned, and on the models."""
    sample, checks = data.sample, {}
    if data.groupings is not None:
        arguments = (sample, plan.final.output, data.positions, data.groupings.output)
        checks["forgotten_cluster"] = Stage(
            "diagnostics", "clusters", forgotten_cluster, *arguments
        )
    if (gappy := tuple(data.summary.gaps_flagged)) and gap_check.applies(sample):
        test = gap_check.gaps_follow_treatment
        checks["gaps_follow_treatment"] = Stage(
            "diagnostics", "gaps", test, sample, settings, gappy
        )
    if plan.confounded and (learning := learning_check(plan.final, sample.n)):
        checks["still_learning"] = learning
    stages, codes = (*plan.diagnostics, *checks.values()), (*plan.skippable, *checks)
    return replace(plan, diagnostics=stages, skippable=codes)


def _with_findings(record: ResultRecord, findings: Iterable[Findings]) -> ResultRecord:
    found = labelling.of_findings(merged(*findings), record.data)
    rows = tuple(analytic_row(estimate, record.level) for estimate in found.estimates)
    charts = sorted(record.charts + found.charts, key=lambda chart: chart.name in _LAST_CHARTS)
    return record.model_copy(
        update={
            "estimators": record.estimators + rows,
            "diagnostics": record.diagnostics | plain(found.diagnostics),
            "labelled_verdicts": record.labelled_verdicts | labelling.verdicts(found, record.data),
            "warnings": record.warnings + found.warnings,
            "checks": record.checks + found.checks,
            "remarks": record.remarks + found.remarks,
            "charts": tuple(charts),
        }
    )


def in_source_order(data: Validated, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Values for each sample row, sorted by their position in the source, which is `row`."""
    order = np.argsort(data.positions)
    return {name: column[order] for name, column in {"row": data.positions, **values}.items()}

"""The study flow's work for a sweep or for specifications: a nested MLflow run per variant."""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from effectflow.analysis.sweeps import run_sweep
from effectflow.execution import outside
from effectflow.execution.context import Run
from effectflow.execution.outside import finish
from effectflow.readers.sources import Snapshot
from effectflow.reports import exports, page, sweep_text
from effectflow.reports.figures import svgs
from effectflow.results.sweep_result import SweepResult
from effectflow.schemas.errors import IncompleteSweepError
from effectflow.schemas.study import Study
from effectflow.schemas.sweeps import SweepRecord, VariantRecord
from effectflow.stages import Stage
from effectflow.tracking import entries, prefect_records
from effectflow.tracking.alerts import Raised
from effectflow.tracking.runs import TrackedRun


def track_sweep(run: Run, study: Study, snapshot: Snapshot) -> SweepResult:
    """Run every variant. If some fail, the flow fails too, once the others are recorded."""
    runner = run.runner()
    record = run_sweep(runner, snapshot, study)
    [figures] = runner.run([Stage("figures", "", svgs, record.charts)])
    logged = _without_messages(record)

    def origin() -> page.Origin:
        return page.Origin(study.name, study.resolved(), run.record(runner))

    def result() -> SweepResult:
        return SweepResult(record, origin())

    files = {
        "result.json": exports.json_text(logged.model_dump(mode="json")),
        **study.files(),
        "report.html": page.of_sweep(logged, figures, origin()),
        "table.csv": SweepResult(logged).to_csv(),
        **{f"figures/{name}.svg": svg for name, svg in figures.items()},
    }
    outside.last_task(partial(run.save, files, partial(_track, run, record), result))
    if failed := [variant.label for variant in record.variants if variant.result is None]:
        error = IncompleteSweepError(f"{len(failed)} of {len(record.variants)} variants failed.")
        error.result = result()
        raise error
    return result()


def _without_messages(record: SweepRecord) -> SweepRecord:
    """An error's text can quote the data, so the files that go to MLflow only point to it."""
    pointer = {"error": "The Prefect run's log has the message."}
    variants = tuple(v if v.result else v.model_copy(update=pointer) for v in record.variants)
    return record.model_copy(update={"variants": variants})


def _track(run: Run, record: SweepRecord) -> Sequence[Raised]:
    for variant in record.variants:
        if variant.error:
            outside.log(f"{variant.label}: {variant.error}", logging.ERROR)
    prefect_records.publish_table(run.tracked.experiment, sweep_text.cells(record), "Every variant")
    outside.persistently(partial(_track_variants, run.tracked, record, {}))
    status = "FINISHED" if all(variant.result for variant in record.variants) else "FAILED"
    return finish(run.tracked, entries.of_sweep(record, run.folder), None, status)


def _track_variants(parent: TrackedRun, record: SweepRecord, begun: dict[int, TrackedRun]) -> None:
    """After an outage this carries on where it was."""
    for number, variant in enumerate(record.variants, 1):
        settings = variant.result.settings if variant.result else variant.values
        child = begun.setdefault(number, parent.child(variant.label, number, settings))
        if not child.ended:
            _track_variant(child, variant)


def _track_variant(child: TrackedRun, variant: VariantRecord) -> None:
    if variant.result is None:
        child.fail(str(variant.error_type))
        return
    with TemporaryDirectory() as folder:
        saved = exports.json_text(variant.result.model_dump(mode="json"))
        outside.write_files(Path(folder), {"result.json": saved})
        child.log(entries.of_variant(variant.result, variant.p_adjusted, Path(folder)))
    child.end()

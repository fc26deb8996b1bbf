"""The work of `track`: a result's files, and its record in MLflow and in Prefect."""

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from effectflow.analysis.studies import FRAME, checked_header, default_name
from effectflow.execution import outside
from effectflow.execution.caller import scheduled_time
from effectflow.execution.context import Run, current, guest_run
from effectflow.execution.stage_tasks import Ledger
from effectflow.reports import exports, page, sections, text
from effectflow.reports.figures import svgs
from effectflow.results.result import Result
from effectflow.schemas.as_of import AsOf
from effectflow.schemas.locations import portable
from effectflow.schemas.models import MODEL_FOLDER
from effectflow.schemas.results import ResultRecord
from effectflow.schemas.source import Source, full_path
from effectflow.schemas.study import study_text
from effectflow.stages import Stage
from effectflow.tasks.progression import Trail, stage_runner
from effectflow.tracking import entries, prefect_records
from effectflow.tracking.alerts import Raised
from effectflow.tracking.models import model_files


def described(data: Any) -> Any:
    """What `ingest` has taken, as a study file would name it, without credentials."""
    if isinstance(data, str | os.PathLike):
        return full_path(data)
    if isinstance(data, Mapping):
        paths = {k: os.fspath(v) for k, v in data.items() if isinstance(v, os.PathLike)}
        data = Source.model_validate({**data, **paths}).relative_to(Path.cwd())
    return data.public() if isinstance(data, Source) else FRAME


def tracked(result: Result, name: str | None, as_of: Any, **options: Any) -> Result:
    """Record a result in the run that the study flow has opened, or else in one of its own."""
    record = result._complete()
    trail: Trail = result._trail or _trail_of(record)
    header = checked_header(name=default_name(record.settings) if name is None else name, **options)
    name, moment = header.name, AsOf.of(as_of or trail.as_of or scheduled_time())
    with ExitStack() as stack:
        runner = stack.enter_context(stage_runner(trail.ledger, None))
        run = current.get() or stack.enter_context(
            guest_run(header, moment, trail.parameters, runner.pool)
        )
        study = run.study.files() if run.study else _study_files(name, trail)
        [figures] = runner.run([Stage("figures", "", svgs, sections.charts_of(record))])

        model, predictor = {}, result._predictor
        if predictor is not None:
            model, run_id = model_files(predictor.model), run.tracked.run_id
            place = f"runs:/{run_id}/{MODEL_FOLDER}" if run_id else str(run.folder / MODEL_FOLDER)
            record = record.model_copy(update={"model": place})

        def origin() -> page.Origin:
            return page.Origin(name, study["study.yaml"], run.record(runner))

        def finished() -> Result:
            rows, trail = result._row_values, result._trail
            return Result(record, origin(), row_values=rows, trail=trail, predictor=predictor)

        files = {
            "result.json": exports.json_text(record.model_dump(mode="json")),
            **study,
            "report.html": page.of_result(record, figures, origin()),
            **{f"figures/{figure}.svg": svg for figure, svg in figures.items()},
            **model,
        }
        run.save(files, partial(_log, run, record, trail.digest), finished)
        return finished()


def _trail_of(record: ResultRecord) -> Trail:
    """For a result that `estimate` or `load` gave."""
    given = {key: value for key, value in record.settings.items() if value is not None}
    return Trail(record.data.name, record.data.digest or "", given, record.settings, Ledger())


def _study_files(name: str, trail: Trail) -> dict[str, str]:
    data, note = portable(trail.source, Path.cwd())
    return {"study.yaml": study_text({"name": name, "data": data, **trail.given}), **note}


def _log(run: Run, record: ResultRecord, digest: str) -> Sequence[Raised]:
    outside.log(text.sentence(record))
    for warning in record.warnings:
        outside.log(f"[{warning.code}] {warning.message}", logging.WARNING)
    description = exports.markdown_text(text.sentence(record))
    prefect_records.publish_table(run.tracked.experiment, text.estimate_cells(record), description)
    data = record.data.model_copy(update={"digest": digest or None})
    content = replace(entries.of_result(record, run.folder), data=data)
    return outside.finish(run.tracked, content, run.header.alert if run.header else None)

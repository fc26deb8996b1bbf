"""Results as HTML. A page is one file that loads nothing and runs no script."""

import json
import textwrap
from base64 import b64encode
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

from effectflow.reports import (
    diagnostics,
    methods,
    scorecard,
    sections,
    simulation_text,
    sweep_text,
    text,
    textbook,
)
from effectflow.reports.glossary import glossary
from effectflow.schemas.charts import Chart
from effectflow.schemas.results import ResultRecord, RunRecord, StudyWarning
from effectflow.schemas.simulation import SimulationRecord
from effectflow.schemas.sweeps import SweepRecord

if TYPE_CHECKING:
    from jinja2 import Environment


_LONGEST_SETTING = 2000


@dataclass(frozen=True)
class Origin:
    """Where a result came from: its study's name and text, and its tracked run."""

    name: str = "Effect estimate"
    study: str | None = None
    run: RunRecord | None = None


@cache
def _environment() -> "Environment":
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader("effectflow.reports", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["svg_address"] = lambda svg: (
        "data:image/svg+xml;base64," + b64encode(svg.encode()).decode()
    )
    environment.filters["setting"] = lambda value: textwrap.shorten(
        json.dumps(value, ensure_ascii=False), _LONGEST_SETTING, placeholder=" …"
    )
    environment.globals |= {"text": text, "scorecard": scorecard, "methods": methods}
    return environment


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)


def of_result(record: ResultRecord, figures: Mapping[str, str], origin: Origin) -> str:
    """A study's report. `figures` holds each chart's SVG."""
    return render(
        "result.html",
        record=record,
        figures=figures,
        origin=origin,
        words=glossary(record.design),
        main=sections.main_chart(record),
        sections=sections.sections(record),
        textbook=textbook.comparison(record),
        notes=diagnostics.estimator_notes(record),
    )


def of_sweep(record: SweepRecord, figures: Mapping[str, str], origin: Origin) -> str:
    """A sweep's report."""
    first = next((variant.result for variant in record.variants if variant.result), None)
    values = {"record": record, "first": first, "figures": figures, "origin": origin}
    return render(
        "sweep.html", sweep=sweep_text, words=glossary(first.design if first else ""), **values
    )


def of_simulation(record: SimulationRecord, origin: Origin) -> str:
    """A Monte Carlo study's report."""
    return render("simulation.html", record=record, origin=origin, simulation=simulation_text)


def fragment(
    sentence: str = "",
    cells: Sequence[Sequence[str]] = (),
    warnings: Sequence[StudyWarning] = (),
    charts: Sequence[Chart] = (),
    figures: Mapping[str, str] | None = None,
    notes: Sequence[str] = (),
) -> str:
    """Part of a page, for a notebook. It takes the notebook's own styles."""
    values = {"sentence": sentence, "cells": cells, "warnings": warnings, "charts": charts}
    return render("fragment.html", figures=figures, notes=notes, **values)

"""What is logged to MLflow. No column name is ever a key, and no data row is ever a value."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

from effectflow.reports import scorecard, simulation_text, sweep_text, text
from effectflow.reports.diagnostics import flattened
from effectflow.schemas.plain import plain
from effectflow.schemas.results import HEADLINE, Check, DataSummary, ResultRecord, warnings_of
from effectflow.schemas.simulation import Figure, SimulationRecord
from effectflow.schemas.sweeps import SweepRecord

_LONGEST_PARAMETER = 500


@dataclass(frozen=True)
class Content:
    """One MLflow run's numbers, tags and artifacts."""

    metrics: Mapping[str, float] = field(default_factory=dict)
    tags: Mapping[str, str] = field(default_factory=dict)
    data: DataSummary | None = None
    folder: Path | None = None
    sentence: str = ""
    folder_name: str | None = None  # among the artifacts, if the folder is not their root

    def tags_with_data(self) -> dict[str, str]:
        if self.data is None or not self.data.digest:
            return dict(self.tags)
        return {**self.tags, "data.name": self.data.name, "data.digest": self.data.digest}


def parameters(settings: Mapping[str, Any]) -> dict[str, str]:
    """Settings as text. MLflow cuts long values, so those end in a digest of the whole.

    Labels are left out: they change no number, and may be private.
    """

    def shown(value: Any) -> str:
        whole = value if isinstance(value, str) else json.dumps(_given(value), ensure_ascii=False)
        if len(whole) <= _LONGEST_PARAMETER:
            return whole
        return f"{whole[: _LONGEST_PARAMETER - 20]}... #{sha256(whole.encode()).hexdigest()[:12]}"

    return {key: shown(value) for key, value in settings.items() if key != "labels"}


def _given(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _given(item) for key, item in value.items() if item is not None}
    return value


def warning_codes(tags: Mapping[str, str]) -> list[str]:
    """The codes that a run's tags list."""
    return [code for code in tags.get("warnings", "").split(", ") if code]


def interval(metrics: Mapping[str, float], prefix: str = "") -> tuple[float, float] | None:
    """An estimator's interval. MLflow alters infinities, so an open end has no metric."""
    if f"{prefix}estimate" not in metrics:
        return None
    return metrics.get(f"{prefix}conf_low", -math.inf), metrics.get(f"{prefix}conf_high", math.inf)


def sequential_interval(metrics: Mapping[str, float]) -> tuple[float, float] | None:
    return interval(metrics, "estimators.sequential.")


def headline(metrics: Mapping[str, float]) -> dict[str, Any]:
    """A run's answer, as `history` gives it."""
    ends = sequential_interval(metrics)
    sequential = ends and plain({"conf_low": ends[0], "conf_high": ends[1]})
    return {key: metrics.get(key) for key in HEADLINE} | {"sequential": sequential}


def _key(name: str) -> str:
    return re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")


def of_result(record: ResultRecord, folder: Path | None) -> Content:
    """The estimate and its diagnostics as metrics, and each warning as a tag."""
    metrics = {name: float(getattr(record, name)) for name in HEADLINE}
    for row in record.estimators[1:]:
        values = row.model_dump(include={"estimate", "std_error", "conf_low", "conf_high"})
        metrics |= {f"estimators.{_key(row.estimator)}.{k}": v for k, v in values.items()}
    for name, value in flattened(record).items():
        if isinstance(value, int | float):
            metrics[f"diagnostics.{_key(name)}"] = float(value)
    metrics |= _of_arms(record.diagnostics.get("arms", ()))
    metrics = {key: value for key, value in metrics.items() if math.isfinite(value)}
    checks = scorecard.of_result(record)
    warnings = warnings_of(checks)
    tags = {f"warning.{warning.code}": warning.message[:4000] for warning in warnings}
    tags["warnings"] = ", ".join(sorted({warning.code for warning in warnings}))
    return Content(metrics, tags | _verdicts(checks), record.data, folder, text.sentence(record))


def _of_arms(arms: Sequence[Mapping[str, Any]]) -> dict[str, float]:
    """The headline's lift, and each further arm under its number, since a label may be private."""
    metrics: dict[str, float] = {}
    for number, arm in enumerate(arms, 1):
        own = {
            f"lift_percent.{k}": 100 * v for k, v in (arm["lift"] or {}).items() if v is not None
        }
        if number == 1:
            metrics |= own
        if len(arms) > 1:
            own |= {key: value for key, value in arm.items() if isinstance(value, float)}
            metrics |= {f"arms.{number}.{key}": value for key, value in own.items()}
    return metrics


def _verdicts(checks: Sequence[Check]) -> dict[str, str]:
    """Doubts come first, so a code that repeats gets its worst verdict."""
    return {f"check.{check.code}": check.verdict for check in reversed(checks)}


def of_variant(record: ResultRecord, p_adjusted: float | None, folder: Path) -> Content:
    """A run nested in a sweep."""
    content = of_result(record, folder)
    adjusted = {} if p_adjusted is None else {"p_adjusted": p_adjusted}
    return replace(content, metrics={**content.metrics, **adjusted})


def of_sweep(record: SweepRecord, folder: Path) -> Content:
    """The parent run of a sweep: counts, and the warnings of all its variants."""
    results = [variant.result for variant in record.variants if variant.result]
    codes = {warning.code for result in results for warning in result.warnings}
    metrics = {"variants": len(record.variants), "failed": len(record.variants) - len(results)}
    data = results[0].data if results else None
    tags = {"warnings": ", ".join(sorted(codes))} | _verdicts(scorecard.of_sweep(record))
    return Content(metrics, tags, data, folder, sweep_text.sentence(record))


def of_simulation(record: SimulationRecord, folder: Path) -> Content:
    """Each figure with its Monte Carlo error. The headline estimator's have no prefix."""
    figures: dict[str, Figure] = {
        f"rejection_rate.{_key(test)}": rate for test, rate in record.rejection_rates.items()
    }
    for position, found in enumerate(record.estimators):
        prefix = f"estimators.{_key(found.estimator)}." if position else ""
        figures |= {prefix + name: value for name, value in found if isinstance(value, Figure)}
    metrics = {name: figure.value for name, figure in figures.items()}
    metrics |= {f"{name}_mc_error": figure.mc_error for name, figure in figures.items()}
    metrics |= {"truth": record.truth, "refused": record.refused}
    if record.detectable_effect is not None:
        metrics["detectable_effect"] = record.detectable_effect
    return Content(metrics, folder=folder, sentence=simulation_text.sentence(record))

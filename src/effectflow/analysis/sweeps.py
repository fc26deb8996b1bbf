"""Sweeps: one study for each of its `specifications`, and each combination in its `sweep`."""

import json
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, TypeVar

from effectflow.analysis.pipeline import Analysis, Intake
from effectflow.analysis.studies import metric_settings, parse_settings, with_changes
from effectflow.inference.multiplicity import holm
from effectflow.readers.sources import Snapshot
from effectflow.reports.readout import lift_chart
from effectflow.schemas.ate import metric_name
from effectflow.schemas.charts import Chart, Layer
from effectflow.schemas.errors import InputError, ServiceError, refuse_all
from effectflow.schemas.plain import plain
from effectflow.schemas.results import ResultRecord
from effectflow.schemas.sample import Validated
from effectflow.schemas.settings import Settings
from effectflow.schemas.study import METRICS, SUBGROUPS, Study
from effectflow.schemas.sweeps import Comparison, SweepRecord, VariantRecord
from effectflow.stages import Runner

A = TypeVar("A")
B = TypeVar("B")

# Values of these keys are different hypotheses. Values of any other are ways to test the same one.
_HYPOTHESES = ("outcome", METRICS, "denominator", "quantile", "treated_level", SUBGROUPS, "where")
_OF_COLUMNS = (
    *("outcome", "denominator", "treatment", "instruments", "score", "group", "period", "unit"),
    *("first_treated", "fixed_effects", "cluster", "weights", "frequency", "by", "where"),
)
_MOST_LABELLED = 60
_FIRST_SCREEN_LINES = 16  # a curve with more lines of labels gets an overview without them


@dataclass(frozen=True)
class Variant:
    """One combination of the swept values, and the study's other settings.

    Under a specification's `name`, `changed` lists the settings that any of them changes.
    """

    swept: Mapping[str, Any]
    base: Mapping[str, Any]
    name: str = ""
    changed: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return self.shown(str)

    def shown(self, label: Callable[[str], str]) -> str:
        """Its label for a table or a figure, with the words that `label` gives for columns."""
        phrases = [_phrase(key, value, label) for key, value in self.swept.items()]
        return ", ".join([self.name, *phrases] if self.name else phrases)

    @property
    def values(self) -> dict[str, Any]:
        """What tells it from the other variants."""
        return {**{key: self.base.get(key) for key in self.changed}, **self.swept}

    def settings(self) -> Settings:
        given = {**self.base, **self.swept}
        if METRICS in given:
            given |= metric_settings(given.pop(METRICS))
        subgroup, where = given.pop(SUBGROUPS, None) or {}, given.get("where") or {}
        if both := sorted(set(subgroup) & set(where)):
            raise InputError(f"'where' and a subgroup both select on {both[0]!r}. Keep one.")
        return parse_settings(given | ({"where": {**where, **subgroup}} if subgroup else {}))


def _phrase(key: str, value: Any, label: Callable[[str], str] = str) -> str:
    if key == METRICS:
        own = metric_settings(value)
        outcome, over = (own.pop(key, None) for key in ("outcome", "denominator"))
        name = metric_name(
            label(str(outcome)), over and label(str(over)), own.pop("quantile", None)
        )
        named = isinstance(value, Mapping) and value.get("name")
        return str(named or ", ".join([str(name), *(_phrase(*item) for item in own.items())]))
    if key == SUBGROUPS:
        conditions = (_condition(label(str(k)), wanted) for k, wanted in (value or {}).items())
        return " & ".join(conditions) or "all rows"
    if key in _OF_COLUMNS or key.endswith("covariates"):
        value = _labelled(value, label)
    text = value if isinstance(value, str) else json.dumps(plain(value), ensure_ascii=False)
    return f"{key}={text.replace(chr(34), '')}"


def _labelled(value: Any, label: Callable[[str], str]) -> Any:
    if isinstance(value, Mapping):
        return {label(str(column)): wanted for column, wanted in value.items()}
    if isinstance(value, list | tuple):
        return [_labelled(item, label) for item in value]
    return label(value) if isinstance(value, str) else value


def _condition(column: str, wanted: Any) -> str:
    if not isinstance(wanted, Mapping):
        return _phrase(column, wanted)
    tests = (f"{str(test).replace('_', ' ')} {value}" for test, value in wanted.items())
    return f"{column} {' and '.join(tests)}"


def variants(study: Study) -> list[Variant]:
    """Every combination, under each specification in turn. The last key changes fastest."""
    swept, named = study.header.sweep or {}, study.header.specifications or {"": {}}
    changed = tuple(dict.fromkeys(key for own in named.values() for key in own))
    return [
        Variant(
            dict(zip(swept, values, strict=True)), with_changes(study.given, own), name, changed
        )
        for name, own in named.items()
        for values in product(*swept.values())
    ]


def _each(work: Callable[[A], B], items: Sequence[A | Exception]) -> list[B | Exception]:
    """Take each variant one step further. A failure is kept in its place, and stops no other."""

    def attempt(item: A | Exception) -> B | Exception:
        try:
            return item if isinstance(item, Exception) else work(item)
        except ServiceError:
            raise
        except Exception as error:
            return error

    return [attempt(item) for item in items]


def lay_out(runner: Runner, snapshot: Snapshot, study: Study) -> list[Analysis | Exception]:
    """Validate every variant, on one reading of the data."""
    settings = _each(Variant.settings, variants(study))
    layouts = [item.layout() for item in settings if isinstance(item, Settings)]
    wanted = tuple(sorted({name for layout in layouts for name in layout.wanted()}))
    intake = Intake(snapshot, wanted, layouts)
    return _each(lambda item: Analysis.of(intake.prepare(runner, item), item), settings)


def check_variants(runner: Runner, snapshot: Snapshot, study: Study) -> Validated:
    """Refuse a sweep with any variant that can't run. Return the first variant's data."""
    found = list(zip(variants(study), lay_out(runner, snapshot, study), strict=True))
    problems: dict[str, str] = {}
    for variant, error in found:
        if isinstance(error, Exception):
            problems.setdefault(str(error), variant.label)
    subject = "The study" if study.header.specifications else "The sweep"
    refuse_all([f"{label}: {message}" for message, label in problems.items()], subject)
    return next(analysis.data for _, analysis in found if isinstance(analysis, Analysis))


def run_sweep(runner: Runner, snapshot: Snapshot, study: Study) -> SweepRecord:
    """Estimate every variant, and adjust the p-values."""
    analyses = lay_out(runner, snapshot, study)
    runner.start([stage for a in analyses if isinstance(a, Analysis) for stage in a.stages()])
    results = _each(lambda a: a.diagnose(runner, a.estimate(runner)), analyses)
    records = [
        VariantRecord(label=v.label, values=plain(v.values), result=result)
        if isinstance(result, ResultRecord)
        else VariantRecord(
            label=v.label,
            values=plain(v.values),
            error=str(result),
            error_type=type(result).__name__,
        )
        for v, result in zip(variants(study), results, strict=True)
    ]
    shown = [
        own.model_copy(update={"label": v.shown(own.result.label)}) if own.result else own
        for v, own in zip(variants(study), records, strict=True)
    ]
    rows = _adjusted([row for item in enumerate(shown) for row in _lines(*item)], records)
    headlines = {row.variant: row.p_adjusted for row in reversed(rows)}
    records = [r.model_copy(update={"p_adjusted": headlines[i]}) for i, r in enumerate(records)]
    named = bool(study.header.specifications)
    readout = not named and _is_readout(records)
    drawn = readout and 0 < sum(row.lift is not None for row in rows) <= _MOST_LABELLED
    charts = (lift_chart(rows),) if drawn else _specification_curves(shown, named)
    kind = {"readout": readout, "specifications": named}
    return SweepRecord(variants=tuple(records), charts=charts, comparisons=rows, **kind)


def _is_readout(records: Sequence[VariantRecord]) -> bool:
    """Whether arms are compared on a list of metrics, or several arms on several outcomes."""
    arms = [len(r.result.diagnostics.get("arms", ())) for r in records if r.result]
    swept = records[0].values.keys()
    return max(arms, default=0) > (METRICS not in swept) and swept <= set(_HYPOTHESES)


def _lines(position: int, variant: VariantRecord) -> list[Comparison]:
    """A line for each of a variant's arms, unless the sweep itself goes through them."""
    line, result = Comparison.of(position, variant), variant.result
    if result is None:
        return [line]
    arms = result.diagnostics.get("arms", [])
    if len(arms) > 1 and variant.values.get("treated_level") is None:
        return [
            Comparison(
                variant=position,
                label=f"{variant.label}: {arm['level']}",
                arm=arm["level"],
                numbers={k: v for k, v in arm.items() if k in line.numbers or "sequential" in k},
                lift=arm["lift"],
            )
            for arm in arms
        ]
    if row := result.sequential:
        more = {"low": row.conf_low, "high": row.conf_high, "p_value": row.p_value}
        numbers = line.numbers | plain({f"sequential_{key}": item for key, item in more.items()})
        line = line.model_copy(update={"numbers": numbers})
    return [line]


def _adjusted(
    rows: Sequence[Comparison], records: Sequence[VariantRecord]
) -> tuple[Comparison, ...]:
    """Holm's p-values across hypotheses, for each choice of the other settings.

    Every hypothesis counts toward every family's size: also one whose variant failed, with as many
    arms as any other has, and one that specifications test only under other choices.
    """
    lines = Counter(row.variant for row in rows)
    sizes, repeats, family_of = dict[str, int](), Counter[tuple[str, str]](), []
    for position, record in enumerate(records):
        asked = repr([v for key, v in record.values.items() if key in _HYPOTHESES])
        choices = repr([v for key, v in record.values.items() if key not in _HYPOTHESES])
        size = lines[position] if record.result else max(lines.values())
        sizes[asked] = max(size, sizes.get(asked, 0))
        repeats[asked, choices] += 1  # the same study under two names is one test
        family_of.append((choices, repeats[asked, choices]))
    families: dict[tuple[str, int], list[int]] = {}
    for place, row in enumerate(rows):
        families.setdefault(family_of[row.variant], []).extend([place] if row.numbers else [])
    adjusted = list(rows)
    for done in families.values():
        numbers, failed = [rows[i].numbers for i in done], [1.0] * (sum(sizes.values()) - len(done))
        fixed = holm([own["p_value"] for own in numbers] + failed)
        deciding = holm([own.get("sequential_p_value", own["p_value"]) for own in numbers] + failed)
        for place, one, other in zip(done, fixed, deciding, strict=False):
            result = records[rows[place].variant].result
            found = result is not None and other < 1 - result.level
            update = {"p_adjusted": one, "deciding_p": other, "found": found}
            adjusted[place] = rows[place].model_copy(update=update)
    return tuple(adjusted)


def _specification_curves(records: Sequence[VariantRecord], named: bool) -> tuple[Chart, ...]:
    """A curve per outcome, since outcomes need not share their units."""
    by_outcome: dict[tuple[str, ...], list[tuple[str, ResultRecord]]] = {}
    for record in records:
        if record.result is not None:
            values = {
                key: value
                for key, value in record.values.items()
                if key not in ("outcome", METRICS)
            }
            if values or named:
                words = record.result.label
                label = record.label if named else Variant(values, {}).shown(words)
                metric = record.values.get(METRICS, record.result.settings["outcome"])
                # Two outcomes may have one label, so the key has the name too.
                outcome = tuple(_phrase(METRICS, metric, own) for own in (str, words))
            else:
                outcome, label = ("each outcome, in its own units",), record.label
            by_outcome.setdefault(outcome, []).append((label, record.result))
    curves = [_curve(i + 1, key[-1], own) for i, (key, own) in enumerate(by_outcome.items())]
    if curves and sum(1 + len(label) // 30 for label in curves[0].categories) > _FIRST_SCREEN_LINES:
        compact = {"categories": (), "horizontal": False, "x_label": "Variant, by rank"}
        curves.insert(0, curves[0].model_copy(update={"name": "overview", **compact}))
    return tuple(curves)


def _curve(number: int, outcome: str, found: list[tuple[str, ResultRecord]]) -> Chart:
    labels, results = zip(*sorted(found, key=lambda item: item[1].estimate), strict=True)
    labelled = len(found) <= _MOST_LABELLED
    estimates = Layer(
        kind="points",
        label="Estimate and interval",
        x=range(len(found)),
        y=[result.estimate for result in results],
        low=[result.conf_low for result in results],
        high=[result.conf_high for result in results],
        open_ended=True,
    )
    return Chart(
        name=f"specification_curve_{number}",
        title=f"Specification curve: {outcome}",
        caption="Every variant's estimate, in order of size. The intervals are not adjusted for "
        "the number of variants. A finding that holds in only a few of them is fragile.",
        x_label="" if labelled else "Variant, by rank",
        y_label="Estimated effect",
        layers=(estimates, Layer(kind="y_rule", label="No effect", y=[0])),
        categories=labels if labelled else (),
        horizontal=labelled,
    )

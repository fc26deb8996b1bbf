"""Specifications side by side, as journals print them."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from effectflow.reports import text
from effectflow.reports.exports import Table
from effectflow.reports.glossary import title
from effectflow.reports.readout import ends
from effectflow.schemas.ate import metric_name
from effectflow.schemas.results import HEADLINE, ResultRecord
from effectflow.schemas.sweeps import Comparison, SweepRecord, VariantRecord

# One specification's cells in a block, each under its arm or other group, and its row's name.
Column = dict[tuple[str, str], str]

_MOST_CONTROLS = 12  # with more, those that always come together share a row
_MOST_NAMED = 30
_FIELDS = ("outcome", *HEADLINE, "p_adjusted", "clusters")
_TEXTS = ("controls", "fixed_effects", "warnings")
_IN_OTHER_ROWS = {"outcome", "denominator", "quantile", "metrics", "covariates", "fixed_effects"}
_IN_OTHER_ROWS |= {"cluster", "level", "labels"}
_NAME_COLUMNS = {"treatment", "instruments", "weights", "frequency", "score", "group", "period"}
_NAME_COLUMNS |= {"unit", "first_treated", "by", "categorical", "time_varying"}


def is_adjusted(record: SweepRecord) -> bool:
    """Whether the specifications test several hypotheses, and not one in several ways."""
    return any(row.numbers and row.deciding_p != _p_value(row) for row in record.rows())


def _p_value(row: Comparison) -> float:
    return row.numbers.get("sequential_p_value", row.numbers["p_value"])


def table(record: SweepRecord) -> Table:
    """A column per specification: its estimate, its settings and controls, and its sample."""
    variants, adjusted = record.variants, is_adjusted(record)
    lines: list[list[Comparison]] = [[] for _ in variants]
    for row in record.rows():
        lines[row.variant].append(row)
    controls, sets = _controls(variants)
    estimates = [_estimates(*own, adjusted) for own in zip(variants, lines, strict=True)]
    settings = [_settings(variant) for variant in variants]
    samples = [_sample(v.result) if v.result else {} for v in variants]
    cells, rules = [["", *(variant.label for variant in variants)]], []
    for block in (estimates, settings, controls, samples):
        keys = _row_order(block)
        rules += [len(cells)] * bool(keys)
        cells += [[key[1], *(column.get(key, "") for column in block)] for key in keys]
    records = [_record(row, variants[row.variant]) for row in record.rows()]
    return Table("Specifications", records, cells, _notes(record, adjusted, sets), rules)


def _row_order(columns: Sequence[Column]) -> list[tuple[str, str]]:
    """A row that only some columns have goes where the first of them has it."""
    order: list[tuple[str, str]] = []
    for column in columns:
        place = len(order)
        for key in reversed(column):
            if key in order:
                place = order.index(key)
            else:
                order.insert(place, key)
    return order


def _outcome(result: ResultRecord) -> str:
    outcome, over = (result.settings.get(key) for key in ("outcome", "denominator"))
    quantile = result.settings.get("quantile")
    return metric_name(result.label(str(outcome)), over and result.label(over), quantile)


def _estimates(variant: VariantRecord, rows: Sequence[Comparison], adjusted: bool) -> Column:
    if (result := variant.result) is None:
        return {("", "Outcome"): "", ("", "Estimate"): "failed"}
    column = {("", "Outcome"): _outcome(result)}
    for row in rows:
        arm, error = row.arm or "", row.numbers["std_error"]
        low, high = (text.number(end, error) for end in ends(row.numbers))
        kind = "sequential interval" if "sequential_low" in row.numbers else "interval"
        own = {
            f"Estimate: {arm}" if arm else "Estimate": text.number(row.numbers["estimate"], error),
            "Std. error": f"({text.number(error, error)})",
            f"{text.percent(result.level)} {kind}": f"[{low}, {high}]",
            "p-value": text.probability(_p_value(row)),
        }
        if adjusted and row.deciding_p is not None:
            own["Adjusted p"] = text.probability(row.deciding_p)
        column |= {(arm, name): cell for name, cell in own.items()}
    return column


def _settings(variant: VariantRecord) -> Column:
    """The settings that vary, and any bandwidth, which may have been chosen from the data."""
    result, column = variant.result, {}
    for key, value in variant.values.items():
        if result and key in _NAME_COLUMNS and value is not None:
            value = [result.label(str(v)) for v in (value if isinstance(value, list) else [value])]
        if value is None and result and key not in ("where", "subgroups"):
            default = result.settings.get(key)
            value = default if isinstance(default, str | int | float) else None
        if key in ("where", "subgroups"):
            column["", "Sample" if key == "where" else "Subgroup"] = _conditions(value, result)
        elif key not in _IN_OTHER_ROWS:
            column["", title(key)] = _words(value)
    if result and isinstance(width := result.diagnostics.get("bandwidth"), float):
        column["", "Bandwidth"] = f"{width:,.0f}" if width >= 1000 else f"{width:.4g}"
    return column


def _words(value: Any) -> str:
    if isinstance(value, list) and value:
        return ", ".join(map(_words, value))
    if value is None or value == []:
        return "default"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _conditions(where: Mapping[str, Any] | None, result: ResultRecord | None) -> str:
    said = [
        f"{result.label(name) if result else name} {test.replace('_', ' ')} {_words(value)}"
        for name, wanted in (where or {}).items()
        for test, value in (wanted.items() if isinstance(wanted, Mapping) else [("=", wanted)])
    ]
    return "; ".join(said) or "all"


def _used(result: ResultRecord, role: str) -> dict[str, str]:
    """What became of each covariate, or each fixed effect."""
    selected = result.diagnostics.get("selected") if not result.settings.get("learner") else None
    terms, found = "\n".join(selected or ()), {}
    for column in result.data.columns:
        if column.role == role:
            # A category may be absorbed, and is then adjusted for without being selected.
            open_to = selected is not None and not column.type.startswith("categorical")
            passed = open_to and not re.search(rf"(?<!\w){re.escape(column.name)}(?!\w)", terms)
            dropped = column.name in result.data.columns_dropped
            found[column.name] = "Dropped" if dropped else "Not selected" if passed else "Yes"
    return found


def _controls(variants: Sequence[VariantRecord]) -> tuple[list[Column], list[str]]:
    """The rows that say which controls each has, and a note on each row that stands for many."""
    results, notes = [variant.result for variant in variants], list[str]()
    columns: list[Column] = [{} for _ in results]
    for role, suffix in (("covariate", ""), ("fixed effect", " fixed effects")):
        used = [_used(result, role) if result else {} for result in results]
        labels = {n: r.label(n) for r, own in zip(results, used, strict=True) if r for n in own}
        rows: dict[tuple[str, tuple[str, ...]], list[str]] = {}
        for name, label in labels.items():
            marks = tuple(own.get(name, "No") for own in used)
            rows.setdefault((name * (len(labels) <= _MOST_CONTROLS), marks), []).append(label)
        if not rows and role == "covariate":
            rows["", ("No",) * len(results)] = ["Controls"]
        for number, ((_, marks), names) in enumerate(rows.items()):
            heading = names[0]
            if len(names) > 1:
                heading = f"Controls, set {len(notes) + 1}"
                notes.append(f"{heading}: {_listed(names)}.")
            for column, result, mark in zip(columns, results, marks, strict=True):
                column[f"{role} {number}", heading + suffix] = mark if result else ""
    return columns, notes


def _listed(names: Iterable[str]) -> str:
    names = list(names)
    rest = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + rest


def _clusters(result: ResultRecord) -> tuple[list[str], int | None]:
    """The columns that the errors are clustered by, and the count. A panel's are its units."""
    if named := result.settings.get("cluster"):
        return [named] if isinstance(named, str) else named, result.data.clusters
    if not (unit := result.settings.get("unit")):
        return [], None
    groups, pairs = result.data.groups, result.data.groups.get("panel_units", 0)
    count = sum(own["clusters"] for own in result.diagnostics.get("cohort_sizes", ()))
    count += groups.get("treated_units", 0) + groups.get("control_units", 0)
    return [unit], count or (pairs if 2 * pairs == result.n else None)


def _sample(result: ResultRecord) -> Column:
    names, count = _clusters(result)
    column = {"Rows": f"{result.n:,}"}
    if {"rows_treated", "rows_untreated"} <= result.diagnostics.keys():
        near = result.diagnostics["rows_treated"] + result.diagnostics["rows_untreated"]
        column["Rows within the bandwidth"] = f"{near:,}"
    column["Clusters"] = f"{count:,}" if count else "" if names else "none"
    if names:
        column["Clustered by"] = " and ".join(map(result.label, names))
    if result.warnings:
        column["Warnings (see notes)"] = str(len(result.warnings))
    return {("", name): cell for name, cell in column.items()}


def _notes(record: SweepRecord, adjusted: bool, sets: Sequence[str]) -> list[str]:
    """A sentence that several specifications share is printed once, with all their names."""
    first = "Standard errors are in round brackets, and intervals in square ones."
    if adjusted:
        first += (
            " Adjusted p-values use Holm's method across the different outcomes, samples and arms."
            " The intervals are not adjusted."
        )
    elif len(record.variants) > 1:
        first += " Nothing is adjusted for the number of specifications."
    notes = [first, *sets]
    if any(len(_clusters(v.result)[0]) > 1 for v in record.variants if v.result):
        notes.append("With two ways of clustering, the count is of the way with fewer clusters.")
    shared: dict[tuple[str, str], list[str]] = {}
    for variant in record.variants:
        said = [("Failure in", str(variant.error))]
        if result := variant.result:
            said = [(f"Warning [{item.code}] in", item.message) for item in result.warnings]
            said += [("In", remark) for remark in result.remarks]
            if selected := result.diagnostics.get("selected"):
                said.append(("Terms kept in", f"{_listed(map(result.label, selected))}."))
        for item in said:
            shared.setdefault(item, []).append(variant.label)
    return notes + [f"{kind} {'; '.join(names)}: {note}" for (kind, note), names in shared.items()]


def _record(row: Comparison, variant: VariantRecord) -> dict[str, Any]:
    """A column of the table as a row of a data frame."""
    found: dict[str, Any] = {"specification": variant.label} | ({"arm": row.arm} if row.arm else {})
    if (result := variant.result) is None:
        return found | dict.fromkeys(_FIELDS) | dict.fromkeys(_TEXTS, "") | {"error": variant.error}
    low, high = ends(row.numbers)
    numbers = {key: row.numbers[key] for key in HEADLINE}
    numbers |= {"conf_low": low, "conf_high": high, "p_value": _p_value(row)}
    controls, effects = (
        ", ".join(name for name, mark in _used(result, role).items() if mark == "Yes")
        for role in ("covariate", "fixed effect")
    )
    return found | {
        "outcome": result.settings["outcome"],
        **numbers,
        "p_adjusted": row.deciding_p,
        "clusters": _clusters(result)[1],
        "controls": controls,
        "fixed_effects": effects,
        "warnings": ", ".join(warning.code for warning in result.warnings),
        "error": "",
    }

"""The number that a textbook would give, beside ours, and why the two differ.

Each design's glossary has the words, under `textbook`:

- `rows` names the textbook's estimates, of which the first that the study has is explained.
  Those under `also` are quoted beside it.
- `steps` lead from it to ours. Each ends at the row `to`, and the last at the headline. Its `by`
  lists what changes on the way, so a step's share of the gap is measured and not guessed.
- `interval` says how an interval is built that is not the estimate plus and minus a margin.

Words under `by` and `interval` are keyed by the facts that they need: see `_facts`.
"""

import math
from collections.abc import Iterator, Mapping

from effectflow.inference.intervals import critical_value
from effectflow.reports.formats import figure, joined, number, percent, span
from effectflow.reports.glossary import glossary
from effectflow.schemas.results import ResultRecord, Row

_NOTHING, _LITTLE = 0.005, 0.1  # gaps between estimates, in our standard errors
_SAME_LENGTH, _SAME_FACTOR = 0.05, 0.015  # logarithms of ratios


def comparison(record: ResultRecord) -> str:
    """A sentence with the textbook's numbers, and one on how ours differ, if the study has any."""
    words, rows = glossary(record.design).textbook, _rows(record)
    names = [name for name in words.get("rows", ()) if name in rows]
    if not names:
        return ""
    ours, theirs = record.estimators[0], rows[names[0]]
    also = [rows[name] for name in words.get("also", ()) if name in rows]
    if theirs is ours:
        return f"The estimate is the textbook's own: that of {words['rows'][names[0]]}."
    error = record.std_error
    # With nothing to adjust for, an adjusted row is the plain one, and goes by that name.
    theirs = next(
        (row for row in also if abs(row.estimate - theirs.estimate) < 1e-9 * error), theirs
    )
    facts = _facts(record, theirs)
    same = " on the same rows" * (record.data.rows_used < record.data.rows_read)
    ends = span(theirs.conf_low, theirs.conf_high, error)
    kind = "robust " * (theirs.estimator == "rdrobust")
    quoted = [
        f"For comparison{same}, {words['rows'][theirs.estimator]} gives "
        f"{number(theirs.estimate, error)} ({kind}{percent(record.level)} interval {ends})",
        *(
            f"{words['rows'][row.estimator]} {number(row.estimate, error)}"
            for row in also
            if row is not theirs
        ),
    ]
    gap = _estimates(record, theirs, rows, facts)
    return f"{', and '.join(quoted)}. {gap}{_intervals(record, theirs, facts)}."


def _rows(record: ResultRecord) -> dict[str, Row]:
    """The table's rows, and those that the diagnostic `textbook` adds."""
    added = (Row(**own) for own in record.diagnostics.get("textbook", ()))
    return {row.estimator: row for row in (*added, *record.estimators)}


def _facts(record: ResultRecord, theirs: Row) -> set[str]:
    """Each setting and diagnostic that has a value, each also as name=value, the columns' roles,
    the warnings' codes, each row as row=name, and the two rows as ours=name and theirs=name."""
    named = {**record.settings, **record.diagnostics}
    named |= {"ours": record.estimators[0].estimator, "theirs": theirs.estimator}
    used = (c for c in record.data.columns if c.name not in record.data.columns_dropped)
    return {
        *(name for name, value in named.items() if value),
        *(f"{name}={value}" for name, value in named.items() if isinstance(value, str)),
        *(column.role.replace(" ", "_") for column in used),
        *(warning.code for warning in record.warnings),
        *(f"row={row.estimator}" for row in record.estimators),
    }


def _fitting(words: Mapping[str, str], facts: set[str]) -> list[str]:
    """The words whose keys hold. A key lists facts, and a minus marks one that must be absent."""
    return [
        said
        for key, said in words.items()
        if all((fact.lstrip("-") in facts) != fact.startswith("-") for fact in key.split())
    ]


def _estimates(record: ResultRecord, theirs: Row, rows: Mapping[str, Row], facts: set[str]) -> str:
    gap, error = record.estimate - theirs.estimate, record.std_error
    if abs(gap) <= _NOTHING * error:
        return "Our estimate is the same"
    moves = [
        move for move in _moves(record, theirs, rows, facts) if abs(move[0]) > _NOTHING * error
    ]
    said = f"Our estimate is {number(abs(gap), error)} {'higher' if gap > 0 else 'lower'}"
    if abs(gap) < _LITTLE * error:
        said = f"{said} (under a tenth of its standard error)"
    if not (moves and all(why for _, why in moves)):
        return said
    if len(moves) == 1:
        return f"{said}, from {moves[0][1]}"
    parts = (f"{'+' * (move > 0)}{number(move, error)} from {why}" for move, why in moves)
    return f"{said}: {', and '.join(parts)}"


def _moves(
    record: ResultRecord, theirs: Row, rows: Mapping[str, Row], facts: set[str]
) -> Iterator[tuple[float, str]]:
    """How far each step moves the estimate, and why. A step without its row joins the next."""
    start, pending = theirs.estimate, []
    values = {k: figure(v) for k, v in record.diagnostics.items() if isinstance(v, int | float)}
    for step in glossary(record.design).textbook["steps"]:
        pending += [said.format_map(values) for said in _fitting(step["by"], facts)]
        if end := rows.get(step["to"]) if "to" in step else record.estimators[0]:
            yield end.estimate - start, joined(pending)
            start, pending = end.estimate, []


def _reach(row: Row) -> float:
    """Half of the interval's length, in standard errors."""
    return (row.conf_high - row.conf_low) / (2 * row.std_error)


def _intervals(record: ResultRecord, theirs: Row, facts: set[str]) -> str:
    """The ratio of the lengths is that of the standard errors times that of the reaches."""
    ours, usual = record.estimators[0], critical_value(record.level)
    subject = f"our {'fixed-sample ' * bool(record.sequential)}interval"
    if not (0 < _reach(theirs) < math.inf and _reach(ours) > 0):
        return ""
    if math.isinf(_reach(ours)):
        return f"; {subject} is unbounded, from {_margin(record, theirs, facts)}"
    errors, reaches = ours.std_error / theirs.std_error, _reach(ours) / _reach(theirs)
    said = f"; {subject} is {errors * reaches:,.2f} times as long"
    factors = {
        _margin(record, theirs, facts): reaches,
        f"a {'larger' if errors > 1 else 'smaller'} standard error": errors,
    }
    factors = {why: own for why, own in factors.items() if abs(math.log(own)) > _SAME_FACTOR}
    if abs(math.log(errors * reaches)) < _SAME_LENGTH:
        said = f", and {subject} is {'about ' * (abs(errors * reaches - 1) > 1e-6)}as long"
    elif len(factors) == 1:
        said += f", from {next(iter(factors))}"
    else:
        said += f": a factor of {' and '.join(f'{x:,.2f} from {y}' for y, x in factors.items())}"
    if "small_sample" in facts and "textbook" not in facts and _reach(theirs) > 1.05 * usual:
        said += ". Both allow for a small sample, so a textbook's own interval may be shorter"
    return said


def _margin(record: ResultRecord, theirs: Row, facts: set[str]) -> str:
    """Why ours reaches another number of standard errors. Bias and Student's t are named only if
    they reproduce our interval, and the other is the normal one."""
    bias = (record.diagnostics.get("max_bias") or 0) / record.std_error
    freedom = record.diagnostics.get("degrees_of_freedom") or math.inf
    reach, usual = _reach(record.estimators[0]), critical_value(record.level)
    if not math.isclose(reach, critical_value(record.level, bias, freedom), rel_tol=1e-6):
        built = _fitting(glossary(record.design).textbook.get("interval", {}), facts)
        return built[0] if built else "the critical values"
    causes = ["allowing for the worst bias"] * (critical_value(record.level, bias) > 1.005 * usual)
    if critical_value(record.level, 0, freedom) > 1.005 * usual:
        causes.append(f"Student's t with {freedom:,.1f} degrees of freedom")
    plain = math.isclose(_reach(theirs), usual, rel_tol=0.005)
    return " under ".join(causes) if causes and plain else "the critical values"

"""The check that the models have learned enough, which every design that cross-fits gets.

A debiased estimate still carries the product of its models' errors, and its interval doesn't allow
for that. So the models are fitted in another way, all that leads from them to the estimate is
computed again, and the check sees how far the estimate moves. See docs/methods/learners.md.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from effectflow.inference.intervals import analytic_row
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Findings, Fit
from effectflow.schemas.results import Check
from effectflow.scores.crossfit import Learning, Trial
from effectflow.stages import Stage, in_order

FEWEST_ROWS = 1000  # with fewer, a part of them is too little for any model
_LEAST_MOVE = 1.0  # in standard errors
_NORMAL = 1.96

_TRIED: dict[Trial, str] = {
    "fewer_rows": "trained on a quarter of the rows",
    "with_stack": "averaged with the default stack",
}
_REMEDIES: dict[Trial, str] = {
    "fewer_rows": "The models are still learning how the covariates matter, so the estimate may "
    "be off by that much or more, which the interval doesn't allow for. Add covariates that "
    "state what you know, such as a ratio, a product or a threshold, or try another learner. More "
    "rows alone may not help, because the interval narrows too.",
    "with_stack": "The chosen models miss something in the covariates that the default finds, so "
    "the estimate is probably off by that much or more, which the interval doesn't allow for. Use "
    "the learner auto, or a more flexible one of your own.",
}


@dataclass(frozen=True)
class _Refused:
    """Stands for the value of a trial's stage that couldn't be computed."""

    reason: str


def learning_check(final: Stage[Fit], rows: int) -> Stage[Findings] | None:
    """The stage that makes the check, unless the estimate rests on no cross-fitted learner."""
    stages = in_order([final])
    trials = sorted({t for stage in stages if isinstance(stage, Learning) for t in stage.trials})
    if not trials:
        return None
    tried = [_again(stages, trial).output for trial in trials if rows >= FEWEST_ROWS]
    return Stage("diagnostics", "still learning", judged, final.output, tuple(trials), tried)


def _again(stages: Sequence[Stage[Any]], trial: Trial) -> Stage[Fit | _Refused]:
    """The last of the stages, when it and all before it read the trial's models."""
    copies: dict[Stage[Any], Stage[Any]] = {}
    for stage in stages:
        own = stage.again(trial) if isinstance(stage, Learning) and trial in stage.trials else stage
        if own is not stage or any(item in copies for item in stage.inputs()):
            arguments = own.bind(lambda item: copies.get(item, item))
            label = f"{stage.name.partition(': ')[2] or 'estimate'}, {trial.replace('_', ' ')}"
            copies[stage] = Stage("diagnostics", label, _attempt, own.function, *arguments)
    return copies[stages[-1]]


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    given = (item for each in arguments for item in (each if isinstance(each, list) else [each]))
    try:
        return next((item for item in given if isinstance(item, _Refused)), None) or function(
            *arguments
        )
    except InputError as error:
        return _Refused(str(error))


def judged(fit: Fit, trials: Sequence[Trial], tried: Sequence[Fit | _Refused]) -> Findings:
    """A move is a doubt if it is over the limit, and more than the two fits' noise explains."""
    headline, table = fit.estimates[0], []
    row = analytic_row(headline, 0.95)
    # An interval that few clusters or a weak instrument have widened bears a larger move.
    error = max(headline.std_error, (row.conf_high - row.conf_low) / (2 * _NORMAL))
    reason = f"The models can't be tried on a part of fewer than {FEWEST_ROWS:,} rows."
    if math.isinf(error):
        tried, reason = [], "The interval is open, so there is nothing to measure a move against."
    for trial, other in zip(trials, tried, strict=False):
        if isinstance(other, _Refused):
            reason = f"The models couldn't be {_TRIED[trial]}. {other.reason}"
            continue
        move = other.estimates[0].value - headline.value
        noise = np.linalg.norm(other.influence[:, 0] - fit.influence[:, 0]) / headline.std_error
        limit = round(max(_LEAST_MOVE, _NORMAL * float(noise)), 1)
        table.append((trial, move, round(abs(move) / error, 1), limit))
    if not table:
        return Findings(checks=(Check.not_run(code="still_learning", reason=reason),))
    trial, move, size, limit = max(table, key=lambda item: item[2] / item[3])
    check = Check.judged(
        code="still_learning",
        doubt=size > limit,
        detail=f"With the models {_TRIED[trial]}, the estimate moves by {move:+.3g}, or {size} "
        f"standard errors, against a limit of {limit}.",
        remedy=_REMEDIES[trial],
    )
    keys = ("trial", "move", "in_std_errors", "limit")
    return Findings({"learning": [dict(zip(keys, item, strict=True)) for item in table]}, (check,))

"""The alerts that a tracked run raises. Their text holds numbers and codes, and never a label."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from effectflow.reports.text import number
from effectflow.schemas.operations import Alert
from effectflow.schemas.plain import plain
from effectflow.tracking.entries import Content, sequential_interval, warning_codes
from effectflow.tracking.kinship import Traits, clash
from effectflow.tracking.store import StoredRun

if TYPE_CHECKING:
    from effectflow.tracking.runs import TrackedRun

MOVED, WARNED = "effectflow.estimate.moved", "effectflow.warning.gained"
EXCLUDES_ZERO = "effectflow.sequential.excludes_zero"
FAILED, CRASHED = "effectflow.run.failed", "effectflow.run.crashed"
STOPPED = "effectflow.service.stopped"

AS_WRITTEN = (
    "tags.`effectflow.overridden` = 'false' AND attributes.status = 'FINISHED' "
    "AND tags.`effectflow.kind` != 'variant'"
)
_FARTHEST_BASELINE = 200


@dataclass(frozen=True)
class Raised:
    """One alert: its Prefect event, a sentence, the event's payload, and its MLflow tags."""

    event: str
    message: str
    payload: Mapping[str, Any] = field(default_factory=dict)
    tags: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Review:
    """A run's alerts, and the warning if its name was last used by another study."""

    alerts: Sequence[Raised] = ()
    clash: str | None = None

    def tags(self) -> dict[str, str]:
        return {key: value for alert in self.alerts for key, value in alert.tags.items()}


def review(run: "TrackedRun", content: Content, rule: Alert | None) -> Review:
    """Compare a run with the last finished run of the same study, as it was written, for a date
    that is no later than its own."""
    if not run.alerts:
        return Review()
    run.open()
    own = Traits.of(run.params, run.tags | content.tags_with_data())
    found, warning = _first_exclusion(run, own, content), None
    for count in (3, _FARTHEST_BASELINE):  # it is nearly always the first
        earlier = run.store.latest(str(run.experiment_id), AS_WRITTEN, count, run.as_of.moment)
        traits = [Traits.of(each.params, each.tags) for each in earlier]
        if traits and not own.is_kin(traits[0]):
            warning = clash(run.experiment, own, traits[0])
        kin = [each for each, other in zip(earlier, traits, strict=True) if own.is_kin(other)]
        if kin or len(earlier) < count:
            break
    found += _changes(kin[0], content, rule) if kin else []
    return Review(found, warning)


def _changes(previous: StoredRun, content: Content, rule: Alert | None) -> list[Raised]:
    found, link = [], {"previous_run_id": previous.run_id}
    if gained := sorted(set(warning_codes(content.tags)) - set(warning_codes(previous.tags))):
        codes = ", ".join(gained)
        message = f"The run has warnings that the last one lacked: {codes}."
        found.append(
            Raised(WARNED, message, {"warnings": gained, **link}, {"alert.new_warnings": codes})
        )
    before, now = previous.metrics, content.metrics
    if rule is not None and "estimate" in before and "estimate" in now:
        moved = now["estimate"] - before["estimate"]
        if rule.exceeded(moved, before["std_error"]):
            old, new = (number(side["estimate"], now["std_error"]) for side in (before, now))
            payload = {"moved": moved, "estimate": now["estimate"], **link}
            message = f"The estimate moved from {old} to {new}."
            found.append(Raised(MOVED, message, payload, {"alert.moved": f"{moved:+.6g}"}))
    return found


def _first_exclusion(run: "TrackedRun", own: Traits, content: Content) -> list[Raised]:
    low, high = sequential_interval(content.metrics) or (0, 0)
    if low <= 0 <= high:
        return []
    alerted = f"{AS_WRITTEN} AND tags.`alert.excludes_zero` LIKE '%'"
    for earlier in run.store.runs(str(run.experiment_id), alerted):
        other = Traits.of(earlier.params, earlier.tags)
        if own.is_kin(other) and own.question == other.question:
            return []
    now = content.metrics
    span = f"{number(low, now['std_error'])} to {number(high, now['std_error'])}"
    rows = f"{now['n']:,.0f} rows"
    message = f"The sequential interval excludes zero for the first time: {span}, on {rows}."
    payload = plain({"estimate": now["estimate"], "conf_low": low, "conf_high": high})
    payload["n"] = round(now["n"])
    return [Raised(EXCLUDES_ZERO, message, payload, {"alert.excludes_zero": span})]


def failure(kind: str) -> Raised:
    """An error's text can quote the data, so only its kind is given."""
    return Raised(FAILED, f"The run failed ({kind}).", {"error": kind}, {"alert.failed": kind})


def crash(cause: str) -> Raised:
    return Raised(CRASHED, f"The run crashed: {cause}.", {}, {"alert.crashed": cause})

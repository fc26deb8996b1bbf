"""A result's checks, doubts first. Every view of them is made from here."""

from collections import Counter
from collections.abc import Iterable, Sequence

from effectflow.reports.glossary import glossary
from effectflow.schemas.results import Check, ResultRecord
from effectflow.schemas.sweeps import SweepRecord

WORDS = {"doubt": "Doubt", "not_run": "Not run", "fine": "Fine"}
_ORDER = list(WORDS)


class Scorecard(list[Check]):
    """Checks, with the assumption that none of them can test, so that no view leaves it out."""

    def __init__(self, checks: Iterable[Check], record: ResultRecord | None) -> None:
        super().__init__(checks)
        assumed = (
            (glossary(record.design).untestable, *record.narrative.assumptions) if record else ()
        )
        self.untestable = next(filter(None, assumed), "")


def _ordered(checks: Iterable[Check]) -> list[Check]:
    """By verdict. Of those with no doubt, the design's own come before the routine ones."""
    routine = glossary("").checks

    def rank(check: Check) -> tuple[int, bool]:
        return _ORDER.index(check.verdict), check.verdict != "doubt" and check.code in routine

    return sorted(checks, key=rank)


def of_result(record: ResultRecord) -> Scorecard:
    """A result that was stored with warnings alone can't say which other checks were passed."""
    if record.checks:
        return Scorecard(_ordered(record.checks), record)
    reason = (
        "This result was stored with its warnings but not its other verdicts, so run the study "
        "again to see them."
    )
    doubts = [Check(code=warning.code, detail=warning.message) for warning in record.warnings]
    return Scorecard([*doubts, Check.not_run(code="other_checks", reason=reason)], record)


def of_sweep(record: SweepRecord) -> Scorecard:
    """Each failed variant, and each check once, with the worst verdict that any variant has."""
    found = [
        Check(code="variant_failed", detail=f"{variant.label}: {variant.error}")
        for variant in record.variants
        if variant.result is None
    ]
    by_code: dict[str, dict[str, Check]] = {}
    for variant in record.variants:
        for check in of_result(variant.result) if variant.result else ():
            by_code.setdefault(check.code, {}).setdefault(variant.label, check)
    for checks in by_code.values():
        verdict = _ordered(checks.values())[0].verdict
        labels = [label for label, check in checks.items() if check.verdict == verdict]
        first = checks[labels[0]]
        others = f" and {len(labels) - 1} more" if len(labels) > 1 else ""
        where = f"{labels[0]}{others}"
        if verdict == "fine" and others:
            where = f"{labels[0]}, the first of {len(labels)} that pass"
        if len(labels) == len(record.variants) and len({c.detail for c in checks.values()}) == 1:
            where = "every variant"
        found.append(first.model_copy(update={"detail": f"In {where}: {first.detail}"}))
    return Scorecard(_ordered(found), next((v.result for v in record.variants if v.result), None))


def tally(checks: Sequence[Check]) -> str:
    """How many checks have each verdict, and what they leave untested."""
    counts = Counter(check.verdict for check in checks)
    doubts, fine, skipped = (counts[verdict] for verdict in ("doubt", "fine", "not_run"))
    raised = {0: "No check raises", 1: "1 check raises"}.get(doubts, f"{doubts} checks raise")
    rest = [f"{fine} {'is' if fine == 1 else 'are'} fine"] * bool(fine)
    rest += [f"{skipped} did not run"] * bool(skipped)
    said = f"{raised} a doubt" + (f"; {' and '.join(rest)}." if rest else ".")
    if isinstance(checks, Scorecard) and checks.untestable:
        opening = "The answer also" if doubts else "That does not confirm the answer, which"
        said += f" {opening} rests on an assumption that no check can test: {checks.untestable}"
    return said

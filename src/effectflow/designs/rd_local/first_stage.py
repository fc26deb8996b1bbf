"""What a fuzzy design says about its first stage, and about the interval that follows from it."""

import math

from effectflow.designs.discontinuity.wording import beside
from effectflow.inference.ratios import WEAK_F, Ratio
from effectflow.schemas.fits import Findings
from effectflow.schemas.naming import quoted
from effectflow.schemas.results import Check


def first_stage_findings(ratio: Ratio, treatment: str) -> Findings:
    """The change in the treatment, and whether it is weak."""
    first, statistic = ratio.first_stage, ratio.f_statistic
    found = {
        "first_stage": first.value,
        "first_stage_std_error": first.std_error,
        "first_stage_f_statistic": statistic if math.isfinite(statistic) else None,
    }
    strength = "no error" if math.isinf(statistic) else f"F = {beside(statistic, WEAK_F, 3)}"
    chance = ratio.first_stage_p_value
    biased = f"allowing for bias, p {'< 0.0001' if chance < 1e-4 else '= ' + beside(chance, 0.05)}"
    check = Check.judged(
        code="weak_first_stage",
        doubt=ratio.weak,
        detail=f"The change in {quoted(treatment)} at the cutoff is {first.value:.3g}, with "
        f"{strength} and, {biased}; it is weak if F is under {WEAK_F} or p is 0.05 or more.",
        remedy="The headline's interval holds anyway, but the estimate and its standard error "
        "divide by that change and are unreliable. Report the interval, with the row "
        "reduced_form for the effect of crossing the cutoff, or add data.",
    )
    return Findings(found, (check,))


def set_findings(ratio: Ratio, level: float) -> Findings:
    """The pieces of the set at the study's level, and a remark if it is the headline's."""
    pieces = ratio.pieces(level)
    found = {"confidence_set": [{"conf_low": low, "conf_high": high} for low, high in pieces]}
    return Findings(found, remarks=(_remark(pieces),) if ratio.needed else ())


def _remark(pieces: list[tuple[float, float]]) -> str:
    if math.isfinite(pieces[0][0]) and math.isfinite(pieces[-1][1]):
        return (
            "The usual interval would need a stronger first stage, so this one is Anderson and "
            "Rubin's, and isn't centred on the estimate."
        )
    start = "The first stage is so weak that the interval is unbounded"
    if pieces == [(-math.inf, math.inf)]:
        return f"{start}: an effect of any size fits the data."
    return f"{start}: the effect is {' or '.join(_piece(*piece) for piece in pieces)}."


def _piece(low: float, high: float) -> str:
    if math.isinf(low):
        return f"at most {high:.4g}"
    return f"at least {low:.4g}" if math.isinf(high) else f"from {low:.4g} to {high:.4g}"

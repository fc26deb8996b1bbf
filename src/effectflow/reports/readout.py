"""An experiment's readout: every arm and metric in one table and one figure, with lifts."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from effectflow.schemas.charts import Chart, Layer
from effectflow.schemas.sweeps import Comparison


def ends(found: Mapping[str, Any], kind: str = "") -> tuple[float, float]:
    """An interval of that kind or else the one to act on, which is the sequential one if any."""
    kind = kind or ("sequential" if "sequential_low" in found else "conf")
    low, high = found[f"{kind}_low"], found[f"{kind}_high"]
    return -math.inf if low is None else low, math.inf if high is None else high


def _places(lift: Mapping[str, Any]) -> int:
    """The decimal places that a lift in percent needs, by its interval's width."""
    low, high = ends(lift)
    width = 100 * min(high - low, 2 * (lift["estimate"] - low), 1)
    return min(max(1 - math.floor(math.log10(width)), 1), 6) if width > 0 else 1


def risk_ratio_text(lift: Mapping[str, Any], interval: str) -> str:
    """A rate's lift as a ratio, with its interval, which is not repeated for the lift."""
    digits = _places(lift)
    value, low, high = (
        f"{max(1 + x, 0):,.{digits + 2}f}" if x < math.inf else "no limit"
        for x in (lift["estimate"], *ends(lift))
    )
    return f"{value} ({interval}{low} to {high}), a lift of {lift['estimate']:+z,.{digits}%}"


def lift_text(lift: Mapping[str, Any] | None, interval: str = "") -> str:
    """A lift and its interval in percent, to as many places as the interval's width needs."""
    if lift is None:
        return ""
    (low, high), digits = ends(lift), _places(lift)
    value, first, last = (
        f"{100 * x:+z,.{digits}f}%" if math.isfinite(x) else "no limit"
        for x in (lift["estimate"], low, high)
    )
    return f"{value} ({interval}{first} to {last})"


def lift_chart(rows: Sequence[Comparison]) -> Chart:
    """Lifts share one scale, whatever the metrics' units."""
    shown = [(row, row.lift) for row in rows if row.lift is not None]
    layers = []
    for label, found in (("Differs from zero", True), ("May be chance", False)):
        own = [(i, lift) for i, (row, lift) in enumerate(shown) if row.found == found]
        if own:
            low, high = zip(*([100 * end for end in ends(lift)] for _, lift in own), strict=True)
            x, y = [i for i, _ in own], [100 * lift["estimate"] for _, lift in own]
            points = {"x": x, "y": y, "low": low, "high": high, "open_ended": True}
            layers.append(Layer(kind="points", label=label, **points))
    kind = "sequential interval" if "sequential_low" in shown[0][1] else "interval"
    lacking = " A metric whose control is not above zero has no lift, and is only in the table."
    return Chart(
        name="readout",
        title="Lift over the control",
        caption=f"Each arm's effect in percent of the control's level, with its own {kind}. The "
        "marks say which differ from zero after the adjustment for their number."
        + lacking
        * (len(shown) < len(rows)),
        y_label="Lift, %",
        layers=(*layers, Layer(kind="y_rule", label="No effect", y=[0])),
        categories=tuple(row.label for row, _ in shown),
        horizontal=True,
    )

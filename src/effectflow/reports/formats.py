"""Numbers and lists, as sentences and tables write them."""

import math
from collections.abc import Sequence


def number(value: float, error: float) -> str:
    """A value to the decimal place of its standard error's third digit."""
    if math.isinf(value):
        return "infinity" if value > 0 else "minus infinity"
    if not 1e-7 < error < 1e12:
        return f"{value:.4g}"
    return f"{value:z,.{max(0, 2 - math.floor(math.log10(error)))}f}"


def figure(value: float) -> str:
    """A value that has no standard error, to three digits."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"


def probability(value: float) -> str:
    """A p-value."""
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def percent(level: float) -> str:
    """A confidence level."""
    return f"{100 * level:.6g}%"


def span(low: float, high: float, error: float) -> str:
    """An interval's two ends."""
    return f"{number(low, error)} to {number(high, error)}"


def joined(names: Sequence[str], most: int = 12) -> str:
    """A list in a sentence, with a count in the place of a long one's end."""
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1:,} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))

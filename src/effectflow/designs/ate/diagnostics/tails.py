"""Whether the outcome's tails let the interval hold: for a mean, and for a quantile."""

import numpy as np

from effectflow.designs.ate.estimators import arm_names
from effectflow.designs.ate.metrics import Distribution
from effectflow.numerics.linear import effective_size
from effectflow.numerics.randomness import stream
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.fits import Findings
from effectflow.schemas.naming import quoted
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample

_LARGEST = 5
_MOST_HELD = 0.5
_FEWEST_ROWS = 100  # with fewer, a few rows hold half of the squares even under normal noise
# A tail index of 1 or less leaves no mean, and the limits allow for its estimate's noise. That of
# a one-sided amount, such as wealth, is also biased downward, so it gets the lower one.
_LEAST_INDEX, _LEAST_TWO_SIDED = 1.2, 1.4
_LEAST_COVERAGE = 0.9
_DEALT, _DEALS = 50, 4000
_FEWEST_BEYOND = 5
_TIED = 0.01


def _tail_index(residuals: Floats) -> tuple[float, float]:
    """Hill's estimate from the largest 2√n, which is the power at which the tail falls away, and
    the least that it should be."""
    count, centred = int(2 * np.sqrt(len(residuals))), residuals - np.median(residuals)
    largest = centred[np.argpartition(np.abs(centred), -count - 1)[-count - 1 :]]
    least = _LEAST_TWO_SIDED if 0.25 < np.mean(largest > 0) < 0.75 else _LEAST_INDEX
    sizes = np.abs(largest)
    if sizes[0] < 1e-9 * sizes.max():  # nearly every residual is zero
        return np.inf, least
    return round(1 / (float(np.log(sizes[1:] / sizes[0]).mean()) or 1e-9), 1), least


def _coverage(residuals: Floats, weights: Floats, arms: Ints) -> float:
    """How often a 95% interval would hold if the largest residuals fell on rows at random.

    Where the arms are alike in size and spread, their skewness cancels and it holds. The other
    residuals are many and small, so they are taken as normal noise.
    """
    scales = np.ones(arms.max() + 1)
    for arm in np.unique(arms):
        scales[arm] = np.subtract(*np.quantile(residuals[arms == arm], [0.9, 0.1]))
    if scales.min() > 0:
        residuals, weights = residuals / scales[arms], weights * scales[arms]
    count, rng = min(_DEALT, len(residuals) // 10), stream(0, "heavy tails")
    order = np.argsort(np.abs(residuals))
    rest, largest = residuals[order[:-count]], residuals[order[-count:]]
    terms = weights[rng.integers(len(weights), size=(_DEALS, count))] * (largest - rest.mean())
    noise = rest.std() * np.linalg.norm(weights)
    errors = terms.sum(axis=1) - weights.mean() * (largest - rest.mean()).sum()
    errors += noise * rng.standard_normal(_DEALS)
    return float(np.mean(errors**2 <= 1.96**2 * ((terms**2).sum(axis=1) + noise**2)))


def heavy_tails(sample: Sample, residuals: Floats, weights: Floats, arms: Ints) -> Findings:
    """`weights` are the rows' signed weights in the estimate.

    A few large residuals are a remark. They are a doubt if the interval is likely to fail.
    """
    if sample.n < _FEWEST_ROWS:
        reason = f"Heavy tails can't be told from chance in under {_FEWEST_ROWS} rows."
        return Findings(checks=(Check.not_run(code="heavy_tails", reason=reason),))
    squares, name = sample.weights * residuals**2, sample.names["outcome"]
    total = max(squares.sum(), 1e-18 * sample.n * sample.outcome.var())
    held = round(float(np.partition(squares, -_LARGEST)[-_LARGEST:].sum() / total), 2)
    found = f"{_LARGEST} rows hold {held:.0%} of the unexplained variance of {quoted(name)}"
    doubt, detail = False, f"{found}, against a limit of {_MOST_HELD:.0%}."
    if held > _MOST_HELD:
        used = weights != 0
        index, least = _tail_index(residuals)
        coverage = round(_coverage(residuals[used], weights[used], arms[used]), 2)
        doubt = index < least or coverage < _LEAST_COVERAGE
        detail = (
            f"{found}. The tail's index is {index:.1f} against a least of {least}, and with "
            f"such rows a 95% interval holds {coverage:.0%} of the time against a least of "
            f"{_LEAST_COVERAGE:.0%}."
        )
    check = Check.judged(
        code="heavy_tails",
        doubt=doubt,
        detail=detail,
        remedy="With tails this heavy, a mean effect may not exist and its interval is unreliable. "
        "Check those rows' outcome and covariates for errors, cap the extreme values, or compare "
        "a 'quantile'.",
    )
    remark = f"{found}; the interval allows for them, and capping them would shorten it."
    return Findings(checks=(check,), remarks=(remark,) * (held > _MOST_HELD and not doubt))


def at_quantile(sample: Sample, share: float, weights: Floats, arms: Ints) -> Findings:
    """Whether each arm has rows on both sides of its quantile, and how many are tied at it."""
    names, beyond, tied = arm_names(sample), [], []
    for arm in range(len(names)):
        own = weights * (arms == arm)
        beyond.append(round(effective_size(own) * min(share, 1 - share), 1))
        spread = Distribution.of(sample.outcome, own)
        at = sample.outcome == spread.values[spread.place(share)]
        tied.append(own @ at / own.sum() if np.count_nonzero(own * at) > 2 else 0.0)
    thinnest = int(np.argmin(beyond))
    check = Check.judged(
        code="extreme_quantile",
        doubt=beyond[thinnest] < _FEWEST_BEYOND,
        detail=f"The {names[thinnest]} arm has the worth of {beyond[thinnest]:,.1f} rows beyond "
        f"its quantile, and should have at least {_FEWEST_BEYOND}.",
        remedy="The quantile is among the arm's most extreme rows, so the interval is too short. "
        "Add data, or choose a 'quantile' nearer 0.5.",
    )
    remark = (
        f"Up to {max(tied):.0%} of an arm's rows are tied at its quantile, so the estimate moves "
        "in steps and can't show a smaller effect."
    )
    remarks = (remark,) if max(tied) >= _TIED else ()
    return Findings({"tied_at_quantile": max(tied)}, (check,), remarks=remarks)

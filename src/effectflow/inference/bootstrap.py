"""Bootstrap draws, and the interval that they give.

A draw depends only on the seed and its own number, so chunks can run anywhere, in any order.
Draws are deviations from the estimate, a row per draw and a column per statistic.
"""

import math
from functools import cache
from statistics import NormalDist

import numpy as np

from effectflow.inference.simultaneous import symmetric_root
from effectflow.numerics.randomness import stream
from effectflow.schemas.arrays import Floats
from effectflow.schemas.charts import Chart, Layer
from effectflow.schemas.fits import Estimate, Findings, Fit
from effectflow.schemas.results import Check, Row

_SMALLEST_CHUNK = 125
_MOST_CHUNKS = 16
_BLOCK = 1 << 17  # multipliers held at once: small enough to stay in the processor's cache
_NORMAL_FROM = 100_000  # clusters, from which the sum is drawn whole
_MOST_NORMAL = 100  # statistics; the covariance of more costs as much as a chunk of draws
_MOST_FAILURES = 0.1
_DRAWS_PER_TAIL = 2


def chunks(
    draws: int, size: int = _SMALLEST_CHUNK, most: int = _MOST_CHUNKS
) -> list[tuple[int, int]]:
    """Ranges of draws: a few large ones, whose bounds mostly survive a change of `draws`."""
    while size * most < draws:
        size *= 2
    return [(start, min(start + size, draws)) for start in range(0, draws, size)]


def resampling_counts(clusters: int, seed: int, draw: int) -> Floats:
    """How often each cluster appears in one of Efron's resamples."""
    picks = stream(seed, "resample", draw).integers(clusters, size=clusters)
    return np.bincount(picks, minlength=clusters).astype(float)


@cache
def _multipliers() -> Floats:
    """256 normal quantiles with mean 0 and variance 1, so that one random byte picks one."""
    points = np.array([NormalDist().inv_cdf((i + 0.5) / 256) for i in range(256)])
    return points / points.std()


def multiplier_draws(fit: Fit, seed: int, start: int, stop: int) -> Floats:
    """Draws of the sum over clusters of a random multiplier times the cluster's influence."""
    influence = fit.influence[fit.influence.any(axis=1)]
    words = max(1, -(-len(influence) // 8))
    bits = stream(seed, "multiplier").bit_generator
    assert isinstance(bits, np.random.PCG64)
    bits.advance(start * words)
    step = max(1, _BLOCK // (8 * words))
    draws = []
    for first in range(start, stop, step):
        raw = bits.random_raw((min(step, stop - first), words)).astype("<u8", copy=False)
        draws.append(_multipliers().take(raw.view(np.uint8)[:, : len(influence)]) @ influence)
    return np.concatenate(draws)


def quick_draws(fit: Fit, seed: int, start: int, stop: int) -> Floats:
    """The same, but over many clusters each sum is drawn whole, from its normal distribution.

    Each statistic takes the sign of its first large influence, so that reversing it mirrors its
    draws.
    """
    influence = fit.influence
    many = influence.any(axis=1).sum() >= _NORMAL_FROM and influence.shape[1] <= _MOST_NORMAL
    if not (many and np.isfinite(gram := influence.T @ influence).all()):
        return multiplier_draws(fit, seed, start, stop)
    sizes = np.sqrt(np.diag(gram))
    large = np.abs(influence) > 0.5 * sizes / np.sqrt(len(influence))
    scales = np.copysign(sizes, influence[large.argmax(axis=0), np.arange(len(sizes))])
    divisors = np.where(sizes > 0, scales, 1)
    root = symmetric_root(gram / divisors / divisors[:, None])
    return stream(seed, "multiplier").standard_normal((stop, len(root)))[start:] @ root * scales


def summarize(headline: Estimate, draws: Floats, level: float) -> tuple[Row | None, Findings]:
    """The bootstrap's row, unless too few draws are usable, and what to say about them."""
    deviations = draws[np.isfinite(draws[:, 0]), 0]
    failed = len(draws) - len(deviations)
    diagnostics = {"bootstrap_draws": len(deviations), "bootstrap_failed": failed}
    checks = _checks(len(draws), failed, level)
    if len(deviations) < 2 or failed > _MOST_FAILURES * len(draws):
        return None, Findings(diagnostics, checks)
    row = _row(headline, deviations, level)
    return row, Findings(diagnostics, checks, (_chart(headline, row, deviations),))


def _checks(draws: int, failed: int, level: float) -> tuple[Check, Check]:
    needed, allowed = round(2 * _DRAWS_PER_TAIL / (1 - level)), draws // 100
    failures = Check.judged(
        code="bootstrap_failures",
        doubt=failed > allowed,
        detail=f"{failed:,} of {draws:,} bootstrap draws did not identify the effect, against a "
        f"limit of {allowed:,}.",
        remedy="The effect rests on a few rows or clusters. Treat every interval with caution, "
        "and add data.",
    )
    enough = Check.judged(
        code="few_draws",
        doubt=draws < needed,
        detail=f"The bootstrap has {draws:,} draws, and placing the ends of its interval takes "
        f"{needed:,}.",
        remedy=f"Set 'bootstrap' to at least {needed:,}.",
    )
    return failures, enough


def with_student_tails(deviations: Floats, degrees_of_freedom: float) -> Floats:
    """The draws in order, each stretched by Student's quantile over the normal one at its rank.

    Draws take the error as known. This adds the uncertainty of the error itself.
    """
    ordered = np.sort(deviations)
    if math.isinf(degrees_of_freedom):
        return ordered
    from scipy.special import ndtri, stdtrit

    ranks = np.linspace(0, 1, len(ordered))
    tails = np.clip(np.minimum(ranks, 1 - ranks), 0.5 / len(ordered), 0.49)
    return ordered * (stdtrit(degrees_of_freedom, tails) / ndtri(tails))


def _row(headline: Estimate, deviations: Floats, level: float) -> Row:
    """The draws' own interval. Where the headline's is no multiple of an error, draws that rest
    on that error would undo the repair, so the row keeps the headline's interval."""
    if headline.interval is not None:
        (low, high), p = headline.interval.limits(level), headline.interval.p_value()
    else:
        stretched = with_student_tails(deviations, headline.degrees_of_freedom)
        low, high, p = _percentiles(headline, stretched, level)
    return Row(
        estimator="bootstrap",
        estimate=headline.value,
        std_error=float(deviations.std(ddof=1)),
        conf_low=low,
        conf_high=high,
        p_value=p,
    )


def _percentiles(headline: Estimate, deviations: Floats, level: float) -> tuple[float, ...]:
    """The percentile interval, or under a bounded bias the shortest symmetric one that covers,
    and the p-value."""
    value = headline.value
    if headline.max_bias > 0:
        errors = np.abs(deviations + headline.max_bias)
        high = float(np.quantile(errors, level))
        low, beyond = -high, int((errors >= abs(value)).sum())
    else:
        low, high = np.quantile(deviations, [(1 - level) / 2, (1 + level) / 2])
        beyond = 2 * int(min((value + deviations <= 0).sum(), (value + deviations >= 0).sum()))
    return value + low, value + high, min(1.0, (beyond + 1) / (len(deviations) + 1))


def _chart(headline: Estimate, row: Row, deviations: Floats) -> Chart:
    counts, edges = np.histogram(deviations, bins=30)
    ends = [end for end in (row.conf_low, row.conf_high) if math.isfinite(end)]
    whose = "bootstrap" if headline.interval is None else "headline's"
    return Chart(
        name="bootstrap",
        title="Bootstrap distribution",
        caption=f"The estimate in {len(deviations):,} bootstrap draws, with the {whose} "
        "interval. A lopsided shape or far outliers mean that a few rows drive the result.",
        x_label="Estimated effect",
        y_label="Draws",
        layers=(
            Layer(kind="histogram", label="Draws", x=edges + row.estimate, y=counts),
            Layer(kind="x_rule", label="Estimate", x=[row.estimate]),
            *([Layer(kind="x_rule", label="Interval", x=ends)] if ends else []),
        ),
    )

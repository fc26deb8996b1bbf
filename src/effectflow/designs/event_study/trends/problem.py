"""An effect and the event times before it, as Rambachan and Roth's bounds take them."""

from dataclasses import dataclass

import numpy as np

from effectflow.inference.intervals import critical_value, student_equivalent
from effectflow.schemas.arrays import Floats


@dataclass(frozen=True)
class Problem:
    """`values` has an estimate for each time in `before`, and then the effect, which averages the
    times in `after` by their `shares`. Times count in steps from the base period, and the estimates
    in multiples of `scale`. `names` has the times before as event times."""

    names: tuple[float, ...]
    before: Floats
    after: Floats
    shares: Floats
    values: Floats
    covariance: Floats
    freedoms: Floats
    scale: float

    def freedom(self, coefficients: Floats) -> float:
        """A combination's degrees of freedom: its terms', weighted by their variances. The terms
        share their clusters, so theirs don't add up."""
        parts = coefficients**2 * np.diag(self.covariance)
        spread = float(parts @ (1 / self.freedoms))
        return float(parts.sum()) / spread if spread > 0 else np.inf

    def latest(self, count: int) -> "Problem":
        """The same with only the last few times before the base."""
        kept = slice(max(len(self.before) - count, 0), None)
        return Problem(
            self.names[kept],
            self.before[kept],
            self.after,
            self.shares,
            self.values[kept],
            self.covariance[kept, kept],
            self.freedoms[kept],
            self.scale,
        )

    def moves(self) -> Floats:
        """The coefficients that give each move a period before the base, a row for each."""
        count = len(self.before)
        steps = np.diff(np.eye(count + 1), axis=0) / np.diff(np.append(self.before, 0.0))[:, None]
        steps[:, -1] = 0  # the base is zero, and the last value is the effect
        return steps


def magnitude_limits(problem: Problem, multiple: float, level: float) -> tuple[float, float]:
    """An interval that covers the effect, counting the noise in the moves before treatment too.

    Under relative magnitudes, the gap in trends moves from the base on by at most M̄ times its
    largest move before. The effect then lies within M̄·H·max|p| of its estimate's mean, where p are
    the moves before and H is the effect's mean distance from the base. Which move is the largest is
    unknown, so each end is the farthest over all moves and both signs, each with its own error. The
    critical value is two-sided while the bounds meet, and one-sided once they lie far apart.
    """
    moves = multiple * float(problem.after @ problem.shares) * problem.moves()
    combinations = np.vstack([moves, -moves])
    combinations[:, -1] = 1
    values = combinations @ problem.values
    variances = np.einsum("ij,jk,ik->i", combinations, problem.covariance, combinations)
    errors = np.sqrt(np.maximum(variances, 1e-18))
    # The bounds' midpoint is off by at most half their width.
    ratio = float(np.ptp(values) / 2 / errors.max())
    normal = critical_value(level, ratio) - ratio
    halves = errors * [student_equivalent(normal, problem.freedom(row)) for row in combinations]
    return float((values - halves).min()), float((values + halves).max())

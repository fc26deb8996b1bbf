"""Minimise a cross-validation loss over bandwidths.

The candidates lie on a fixed lattice, and a move must gain more than rounding could. So inputs
that differ only by rounding, such as a covariate in other units, give the very same bandwidths.
A lattice point (i, j, k) stands for h = 2^(i/8) standard deviations, a = (j/64)² and b = (k/64)².
"""

from collections.abc import Callable, Iterable, Sequence

from effectflow.designs.did.points import Bandwidth, Points

Node = tuple[int, ...]

_BOUNDS = ((-48, 40), (0, 64), (0, 64))
_START = (32, 48, 48)
_WIDTHS = (16, 8, 0, -8, -16, -24)
_LEAST_GAIN = 1e-7


def _bandwidth(node: Node) -> Bandwidth:
    return Bandwidth(2 ** (node[0] / 8), (node[1] / 64) ** 2, (node[2] / 64) ** 2)


class _Search:
    """The best lattice point so far. No point is evaluated twice."""

    def __init__(self, loss: Callable[[Bandwidth], float], start: Node) -> None:
        self.loss = loss
        self.best, self.least, self.seen = start, loss(_bandwidth(start)), {start}

    def attempt(self, axis: int, position: int) -> bool:
        """Move along an axis if that lowers the loss."""
        low, high = _BOUNDS[axis]
        node = (*self.best[:axis], min(max(position, low), high), *self.best[axis + 1 :])
        if node in self.seen:
            return False
        self.seen.add(node)
        value = self.loss(_bandwidth(node))
        if not value < self.least * (1 - _LEAST_GAIN):
            return False
        self.best, self.least = node, value
        return True

    def walk(self, axis: int, step: int) -> bool:
        """Step one way while that helps or, if the first step doesn't, the other way."""
        origin = self.best
        for signed in (-step, step):
            while self.attempt(axis, self.best[axis] + signed):
                pass
            if self.best != origin:
                return True
        return False

    def scan(self, widths: Iterable[int]) -> None:
        """Narrow h until two tries running fail, since the loss can have several dips."""
        failures = 0
        for width in widths:
            failures = 0 if self.attempt(0, width) else failures + 1
            if failures == 2:
                break


def minimize(loss: Callable[[Bandwidth], float], points: Points, steps: Sequence[int]) -> Bandwidth:
    """A compass search with shrinking `steps`, along the kinds of covariate that `points` has."""
    kinds = (points.continuous, points.categorical, points.ordered)
    axes = [axis for axis, values in enumerate(kinds) if len(values)]
    search = _Search(loss, _START)
    if 0 in axes:
        search.scan(_WIDTHS)
    for step in steps:
        # A step in h is half as long, because the loss is about twice as sensitive to it.
        while any([search.walk(axis, step if axis else -(-step // 2)) for axis in axes]):
            pass
    return _bandwidth(search.best)

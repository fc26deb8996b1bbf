"""Minimise a cross-validation loss over bandwidths.

The candidates lie on a fixed lattice, and a move must gain more than rounding could. So inputs
that differ only by rounding, such as a covariate in other units, give the very same bandwidths.
A point (i, j, k) stands for h = 2^(i/8) standard deviations, a = (j/64)² and b = (k/64)².
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

from effectflow.learners.polynomial.points import Bandwidth, Points

Node = tuple[float, ...]

_BOUNDS = ((-48, 40), (0, 64), (0, 64))
_START = (24, 48, 48)
_WIDTHS = (16, 8, 0, -8, -16, -24)
_FINEST = 0.125
_LEAST_GAIN = 1e-7


def _bandwidth(node: Node) -> Bandwidth:
    return Bandwidth(2 ** (node[0] / 8), (node[1] / 64) ** 2, (node[2] / 64) ** 2)


class _Search:
    """The best lattice point so far, and the loss at each point tried."""

    def __init__(self, loss: Callable[[Bandwidth], float]) -> None:
        self.loss = loss
        self.best: Node = _START
        self.tried: dict[Node, float] = {self.best: loss(_bandwidth(self.best))}

    def along(self, axis: int, position: float) -> Node:
        low, high = _BOUNDS[axis]
        return (*self.best[:axis], min(max(position, low), high), *self.best[axis + 1 :])

    def attempt(self, node: Node) -> bool:
        """Move to a point if that lowers the loss."""
        if node not in self.tried:
            self.tried[node] = self.loss(_bandwidth(node))
        better = self.tried[node] < self.tried[self.best] * (1 - _LEAST_GAIN)
        if better:
            self.best = node
        return better

    def scan(self, widths: Iterable[int]) -> None:
        """Narrow h until two tries running fail, since the loss can have several dips."""
        failures = 0
        for width in widths:
            failures = 0 if self.attempt(self.along(0, width)) else failures + 1
            if failures == 2:
                break

    def descend(self, steps: Mapping[int, float]) -> None:
        """Step along each axis in turn, until no step either way helps."""
        origin = None
        while origin != self.best:
            origin = self.best
            for axis, step in steps.items():
                for signed in (-step, step):
                    while self.attempt(self.along(axis, self.best[axis] + signed)):
                        pass

    def polish(self, steps: Mapping[int, float]) -> None:
        """Try the lowest point of the parabolas through the best point and its neighbours."""
        vertex, least = list(self.best), self.tried[self.best]
        for axis, step in steps.items():
            sides = [self.along(axis, self.best[axis] + signed) for signed in (-step, step)]
            below, above = (self.tried[node] - least for node in sides)
            inside = sides[1][axis] - sides[0][axis] == 2 * step
            if inside and min(below, above) > _LEAST_GAIN * least:
                offset = step * (below - above) / (2 * (below + above))
                vertex[axis] += round(offset / _FINEST) * _FINEST
        self.attempt(tuple(vertex))


def minimize(loss: Callable[[Bandwidth], float], points: Points, sizes: Sequence[int]) -> Bandwidth:
    """A compass search with shrinking step `sizes`, along the kinds of covariate in `points`."""
    kinds = (points.continuous, points.categorical, points.ordered)
    axes = [axis for axis, values in enumerate(kinds) if len(values)]
    search = _Search(loss)
    if 0 in axes:
        search.scan(_WIDTHS)
    for size in sizes:
        # A step in h is half as long, because the loss is about twice as sensitive to it.
        steps = {axis: size if axis else size / 2 for axis in axes}
        search.descend(steps)
    search.polish(steps)
    return _bandwidth(search.best)

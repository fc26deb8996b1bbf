"""Ridge regressions and ridge logits whose penalties are tuned on the training rows alone.

Each group of columns has a normal prior, whose precision is set by the fixed-point iteration for
the marginal likelihood: the group's effective number of coefficients over their sum of squares.
A group of one column is thus switched off if it explains nothing, and barely shrunk if it is
strong.
"""

from dataclasses import dataclass

import numpy as np

from effectflow.schemas.arrays import Floats, Ints

_FREE = 0.02  # the intercepts' penalty, which keeps a class with no events finite
_PENALTIES = (1e-3, 1e9)
_MOST_STEPS = 25
_SETTLED = 0.3  # a gain in twice the log likelihood that is not worth another step
_BLOCK = 4096


def logistic(scores: Floats) -> Floats:
    """The logistic function, kept off 0 and 1."""
    return 1 / (1 + np.exp(-np.clip(scores, -30, 30)))


@dataclass(frozen=True)
class Target:
    """What the training rows are fitted to. The weights sum to their effective size."""

    y: Floats
    weights: Floats
    binary: bool

    @classmethod
    def of(cls, y: Floats, weights: Floats, binary: bool) -> "Target":
        return cls(y, weights * (weights.sum() / (weights @ weights)), binary)

    def take(self, rows: Ints | slice) -> "Target":
        return Target.of(self.y[rows], self.weights[rows], self.binary)

    def mean(self, scores: Floats) -> Floats:
        return logistic(scores) if self.binary else scores

    def deviance(self, scores: Floats) -> float:
        """The sum of squares, or twice the negative log likelihood."""
        if not self.binary:
            return float(self.weights @ (self.y - scores) ** 2)
        against = scores * (1 - 2 * self.y)
        return 2 * float(self.weights @ (np.maximum(against, 0) + np.log1p(np.exp(-abs(against)))))

    def working(self, scores: Floats) -> tuple[Floats, Floats]:
        """Each row's weighted residual, and its curvature."""
        fitted = self.mean(scores)
        curvature = self.weights * fitted * (1 - fitted) if self.binary else self.weights
        residual = self.y - fitted
        residual *= self.weights
        return residual, curvature


def _gram(design: Floats, curvature: Floats) -> Floats:
    root, gram = np.sqrt(curvature), np.zeros((len(design),) * 2)
    for start in range(0, len(root), _BLOCK):
        part = design[:, start : start + _BLOCK] * root[start : start + _BLOCK]
        gram += part @ part.T
    return gram


def tuned(
    gram: Floats,
    moment: Floats,
    groups: Ints,
    penalties: Floats,
    rounds: int,
    squares: tuple[float, float] | None = None,
) -> tuple[Floats, Floats]:
    """The penalties after some rounds, and the coefficients under them.

    `squares` has the target's sum of squares and its rows, if the noise is to be estimated too.
    """
    free, noise = groups == 0, 1.0
    for _ in range(rounds):
        inverse = np.linalg.inv(gram + np.diag(penalties))
        slopes, used = inverse @ moment, 1 - penalties * inverse.diagonal()
        if squares is not None:
            left = squares[0] - float(slopes @ (moment + penalties * slopes))
            noise = max(left, 1e-12 * squares[0]) / max(squares[1] - float(used.sum()), 1.0)
        sizes = np.bincount(groups, slopes * slopes) + 1e-30
        found = noise * (np.bincount(groups, used) + 1e-9) / sizes
        penalties = np.where(free, penalties, found.clip(*_PENALTIES)[groups])
    return penalties, np.asarray(np.linalg.solve(gram + np.diag(penalties), moment), float)


def fit_ridge(
    design: Floats, groups: Ints, target: Target, offset: Floats, start: Floats
) -> Floats:
    """The coefficients of a design with a row per term. Group 0 holds the intercepts."""
    penalties = np.where(groups == 0, _FREE if target.binary else 1e-9, 2.0)
    if not target.binary:
        rest = target.y - offset
        moment = design @ (target.weights * rest)
        squares = (float(target.weights @ rest**2), float(target.weights.sum()))
        return tuned(_gram(design, target.weights), moment, groups, penalties, 5, squares)[1]
    slopes, scores = start, offset + start @ design
    deviance = target.deviance(scores)
    for number in range(_MOST_STEPS):
        residual, curvature = target.working(scores)
        gram = _gram(design, curvature)
        moment = design @ residual + gram @ slopes
        penalties, proposal = tuned(gram, moment, groups, penalties, 1 if number else 4)
        step, before = proposal - slopes, deviance + penalties @ slopes**2
        for _ in range(20):
            scores = offset + (slopes + step) @ design
            deviance = target.deviance(scores)
            gain = before - deviance - penalties @ (slopes + step) ** 2
            if gain > -1e-6:
                break
            step = step / 2
        slopes = slopes + step
        if gain < _SETTLED:
            break
    return slopes

"""One regression tree on binned covariates, compiled. Importing this loads numba."""

from typing import Any

from effectflow.numerics.compiled import entry, inner

_NO_SPLIT = 255
_TIE = 1 + 1e-7  # rounding differs between units, and must not choose between equal splits


@inner
def _best_split(sums: Any, bins: Any, penalty: float, split: Any) -> None:
    """Write the covariate and the last bin on the left that most reduce the penalised loss."""
    total = weight = 0.0
    for code in range(bins[0]):
        total += sums[0, code, 0]
        weight += sums[0, code, 1]
    best = total * total / (weight + penalty) + 1e-9
    split[1] = _NO_SPLIT
    for column in range(len(bins)):
        left = mass = 0.0
        for code in range(bins[column] - 1):
            left += sums[column, code, 0]
            mass += sums[column, code, 1]
            near, far, right = mass + penalty, weight - mass + penalty, total - left
            gain = left * left * far + right * right * near
            if gain > best * _TIE * near * far and 1.45 * penalty < min(near, far):
                best = gain / (near * far)
                split[0], split[1] = column, code


@entry
def add_tree(
    codes: Any,
    bins: Any,
    residual: Any,
    curvature: Any,
    first: int,
    stride: int,
    penalty: float,
    sums: Any,
    nodes: Any,
    splits: Any,
    leaves: Any,
) -> None:
    """Choose splits level by level on one training row in `stride`, starting from row `first`.

    `nodes` gets each row's leaf, and `leaves` their sums of residuals and of curvatures over all
    the training rows. `splits` gets them level by level, from place 1. `sums` is room to work in.
    """
    for row in range(len(nodes)):
        nodes[row] = 0
    width = 1
    while width < len(leaves):
        for node in range(width):
            for column in range(len(bins)):
                for code in range(bins[column]):
                    sums[node, column, code, 0] = sums[node, column, code, 1] = 0.0
        for row in range(first, len(residual), stride):
            own, slope, weight = sums[nodes[row]], residual[row], curvature[row]
            for column in range(len(bins)):
                own[column, codes[row, column], 0] += slope
                own[column, codes[row, column], 1] += weight
        for node in range(width):
            _best_split(sums[node], bins, penalty, splits[width + node])
        for row in range(len(nodes)):
            at = width + nodes[row]
            nodes[row] = 2 * nodes[row] + (codes[row, splits[at, 0]] > splits[at, 1])
        width *= 2
    for row in range(len(residual)):
        leaves[nodes[row], 0] += residual[row]
        leaves[nodes[row], 1] += curvature[row]


@entry
def add_leaves(values: Any, nodes: Any, scores: Any) -> None:
    """Add to each row's score the value of its leaf."""
    for row in range(len(scores)):
        scores[row] += values[nodes[row]]

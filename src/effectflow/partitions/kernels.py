"""The loops over a batch's rows, compiled. Importing this loads numba.

A design is sparse: row i has `values[i, s]` in the column `columns[i, s]`, for each slot s.
"""

from typing import Any

import numpy as np

from effectflow.numerics.compiled import entry, inner


@entry
def mix(keys: Any, others: Any, out: Any) -> None:
    """Hash each pair of 64-bit numbers, by SplitMix64's last steps."""
    for row in range(len(keys)):
        key = keys[row] ^ others[row]
        key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        out[row] = key ^ (key >> np.uint64(31))


@inner
def _last_below(knots: Any, count: int, values: Any, found: Any) -> None:
    """The last of `count` knots that is below each value, or 0. All the rows bisect in step,
    because a search for each in turn would guess half of its branches wrong."""
    found[:] = 0
    while count > 1:
        half = np.uint32(count // 2)
        for row in range(len(found)):
            found[row] += half * np.uint32(knots[found[row] + half] < values[row])
        count -= count // 2


@entry
def count_below(edges: Any, values: Any, counts: Any) -> None:
    """NumPy's `searchsorted`."""
    found = np.empty(len(values), np.uint32)
    _last_below(edges, len(edges), values, found)
    for row in range(len(values)):
        counts[row] = found[row] + (edges[found[row]] < values[row])


@entry
def lay_singles(x: Any, lines: Any, pairs: Any, fence: float, columns: Any, values: Any) -> None:
    """Fill the first slots: the intercept, the `lines`, and the products of `pairs` of those."""
    for row in range(len(values)):
        own = values[row]
        own[0] = 1
        for at in range(len(lines)):
            value = min(max(x[int(lines[at, 0]), row], lines[at, 3]), lines[at, 4])
            own[1 + at] = (value - lines[at, 1]) / lines[at, 2]
        for at in range(len(pairs)):
            first = min(max(own[1 + pairs[at, 0]], -fence), fence)
            own[1 + len(lines) + at] = first * min(max(own[1 + pairs[at, 1]], -fence), fence)
        for slot in range(1 + len(lines) + len(pairs)):
            columns[row, slot] = slot


@entry
def lay_axis(
    x: Any, knots: Any, slot: int, start: int, paired: bool, columns: Any, values: Any
) -> None:
    """Fill two slots with each row's knot on either side, and the weight that it gives each. Their
    columns run from `start`. A `paired` axis multiplies the two that are there into four."""
    found = np.empty(len(x), np.uint32)
    _last_below(knots, len(knots) - 1, x, found)
    for row in range(len(x)):
        left = found[row]
        share = min(max((x[row] - knots[left]) / (knots[left + 1] - knots[left]), 0.0), 1.0)
        for side in range(paired, -1, -1):
            column, weight, at = start + left, 1.0, slot + 2 * side
            if paired:
                column += (columns[row, slot + side] - start) * len(knots)
                weight = values[row, slot + side]
            columns[row, at], columns[row, at + 1] = column, column + 1
            values[row, at], values[row, at + 1] = weight * (1 - share), weight * share


@entry
def forward(columns: Any, values: Any, rows: Any, slopes: Any, scores: Any) -> None:
    """The design's `rows` times each column of `slopes`."""
    for at in range(len(rows)):
        places, own = columns[rows[at]], values[rows[at]]
        for model in range(slopes.shape[1]):
            total = 0.0
            for slot in range(len(own)):
                total += own[slot] * slopes[places[slot], model]
            scores[at, model] = total


@entry
def backward(
    columns: Any, values: Any, rows: Any, residuals: Any, curvature: Any, sums: Any
) -> None:
    """Add up each column's products with the residuals, and last its weighted squares."""
    count = residuals.shape[1]
    for at in range(len(rows)):
        places, own = columns[rows[at]], values[rows[at]]
        for model in range(count):
            residual = residuals[at, model]
            if residual != 0:
                for slot in range(len(own)):
                    sums[places[slot], model] += own[slot] * residual
        weight = curvature[at]
        for slot in range(len(own)):
            sums[places[slot], count] += own[slot] * own[slot] * weight


@entry
def products(columns: Any, values: Any, curvature: Any, gram: Any) -> None:
    """Add to the lower half of the weighted cross-products. A row's columns rise with its slots."""
    for row in range(len(curvature)):
        places, own = columns[row], values[row]
        for first in range(len(own)):
            line, weight = gram[places[first]], curvature[row] * own[first]
            for second in range(first + 1):
                line[places[second]] += weight * own[second]


@entry
def add_trees(codes: Any, splits: Any, leaves: Any, nodes: Any, scores: Any) -> None:
    """Add each row's leaf in every tree. A tree's splits are listed level by level."""
    width = leaves.shape[1]
    for tree in range(len(leaves)):
        nodes[:] = 1
        level = 1
        while level < width:
            for row in range(len(nodes)):
                at = nodes[row]
                nodes[row] = 2 * at + (codes[row, splits[tree, at, 0]] > splits[tree, at, 1])
            level *= 2
        for row in range(len(nodes)):
            scores[row] += leaves[tree, nodes[row] - width]


@entry
def scatter(places: Any, terms: Any, table: Any) -> None:
    """Add each row's terms to its place in the table. A row whose place is negative has none."""
    for row in range(len(places)):
        if places[row] >= 0:
            for term in range(len(terms)):
                table[places[row], term] += terms[term, row]

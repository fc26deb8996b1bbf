"""The loops over a batch's rows, compiled. Importing this loads numba.

A design is sparse: row i has `values[s, i]` in the column `columns[s, i]`, for each slot s.
"""

from typing import Any

from effectflow.numerics.compiled import entry


@entry
def forward(columns: Any, values: Any, rows: Any, slopes: Any, scores: Any) -> None:
    """Add the design's `rows` times each column of `slopes` to `scores`."""
    for slot in range(len(columns)):
        for at in range(len(rows)):
            column, value = columns[slot, rows[at]], values[slot, rows[at]]
            for model in range(slopes.shape[1]):
                scores[at, model] += value * slopes[column, model]


@entry
def backward(
    columns: Any, values: Any, rows: Any, residuals: Any, curvature: Any, sums: Any
) -> None:
    """Add up each column's products with the residuals, and last its weighted squares."""
    count = residuals.shape[1]
    for slot in range(len(columns)):
        for at in range(len(rows)):
            column, value = columns[slot, rows[at]], values[slot, rows[at]]
            for model in range(count):
                sums[column, model] += value * residuals[at, model]
            sums[column, count] += value * value * curvature[at]


@entry
def products(columns: Any, values: Any, rows: Any, curvature: Any, gram: Any) -> None:
    """Add to the upper half of the weighted cross-products. A row's columns rise with its slots."""
    for first in range(len(columns)):
        for second in range(first, len(columns)):
            for at in range(len(rows)):
                row = rows[at]
                product = curvature[at] * values[first, row] * values[second, row]
                gram[columns[first, row], columns[second, row]] += product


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

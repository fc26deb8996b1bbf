"""Build the covariate matrix: dummies for categories, and no redundant column."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import compress

import numpy as np

from effectflow.numerics.linear import REDUNDANT, independent_columns
from effectflow.numerics.threads import map_if_large
from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.layout import Layout
from effectflow.schemas.limits import IN_PARTITIONS, MAX_COLUMNS, MAX_LEVELS, require_memory
from effectflow.schemas.sample import Covariates, Variable
from effectflow.validation.values import Reading

_BLOCK_VALUES = 500_000
_PART_ROWS = 65_536
_GRAM_ROWS = 2048
_GRAM_VALUES = 65_536  # these fit the processor's cache
_MOST_SHARES = 4
_FEWER = "List fewer covariates, or group the levels of the largest categories."


def category_problem(
    name: str, reading: Reading, declared: bool, absorbs: bool = False, grouping: bool = False
) -> str | None:
    """Why a covariate can't be used as a category, if it can't. A design that `absorbs` needs no
    dummies, and a `grouping` column, the cluster or the unit, is known to be an identifier."""
    if reading.levels is None:
        return None
    levels, rows = len(reading.levels), int((~np.isnan(reading.values)).sum())
    found = f"Column {name!r} has {levels:,} different values in {rows:,} rows"
    if levels > 10 and (levels == rows if grouping and absorbs else 2 * levels >= rows):
        return (
            f"{found}, such as {reading.levels[0]!r:.40}, so it is an identifier or an amount and "
            "not a category. Remove it from the covariates, use it as 'cluster', or make it a "
            "number that is not listed in 'categorical'."
        )
    if levels > MAX_LEVELS and not absorbs:
        return f"{found}, and a category can have {MAX_LEVELS:,}. Group them, or remove it."
    if levels > 100 and 10 * levels > rows and not declared:
        return (
            f"{found}, so it looks like an identifier. Remove it from the covariates, or list it "
            "in 'categorical' to adjust for each value."
        )
    return None


def build_covariates(
    readings: Mapping[str, Reading], names: Sequence[str], layout: Layout, rows: int
) -> tuple[Covariates, dict[str, str]]:
    """The covariates of complete rows, and each dropped column with its reason."""
    labels: list[str] = []
    variables: list[Variable] = []
    dummy_levels: dict[str, list[int]] = {}
    for name in names:
        reading, start = readings[name], len(labels)
        if reading.levels is None:
            labels.append(name)
            variables.append(
                Variable(name, "ordered" if name in layout.ordered else "continuous", (start,))
            )
            continue
        codes, levels = levels_in_use(reading)
        base = int(np.bincount(codes).argmax()) if len(levels) > 1 else None
        dummy_levels[name] = [code for code in range(len(levels)) if code != base]
        labels += [f"{name}={levels[code]}" for code in dummy_levels[name]]
        columns = tuple(range(start, len(labels)))
        variables.append(Variable(name, "categorical", columns, codes, levels))
    matrix = _empty_matrix(rows, len(labels))

    def fill(variable: Variable) -> None:
        if variable.codes is None:
            matrix[:, variable.columns[0]] = readings[variable.name].values
            return
        for column, code in zip(variable.columns, dummy_levels[variable.name], strict=True):
            matrix[:, column] = variable.codes == code

    map_if_large(fill, variables, matrix.size)
    return _without_redundant(Covariates(matrix, tuple(labels), tuple(variables)))


def levels_in_use(reading: Reading) -> tuple[Ints, tuple[str, ...]]:
    """A category's codes and levels, without the levels that no row has."""
    codes, levels = reading.values.astype(np.intp), reading.levels or ()
    used = np.bincount(codes, minlength=len(levels)) > 0
    return (np.cumsum(used) - 1)[codes], tuple(compress(levels, used))


def require_few_columns(columns: int) -> None:
    """Refuse more covariate columns than the limit."""
    if columns > MAX_COLUMNS:
        raise InputError(
            f"With their dummies the covariates make {columns:,} columns, and the limit is "
            f"{MAX_COLUMNS:,}. {_FEWER}"
        )


def _empty_matrix(rows: int, columns: int) -> Floats:
    require_few_columns(columns)
    # The matrix and a copy without redundant columns, then cross-products and their factors.
    size = 8 * (2 * rows * columns + 4 * columns**2)
    require_memory(
        size,
        f"A matrix of {rows:,} rows and {columns:,} covariate columns",
        f"{_FEWER} {IN_PARTITIONS}",
    )
    return np.empty((rows, columns), order="F")


def _without_redundant(covariates: Covariates) -> tuple[Covariates, dict[str, str]]:
    matrix = covariates.matrix
    parts = [matrix[start : start + _PART_ROWS] for start in range(0, len(matrix), _PART_ROWS)]
    found = np.array(map_if_large(lambda p: (p.min(0), p.max(0), p.sum(0)), parts, matrix.size))
    low, high, mean = found[:, 0].min(0), found[:, 1].max(0), found[:, 2].sum(0) / len(matrix)
    varies = high - low > 1e-13 * np.maximum(np.abs(low), np.abs(high))
    kept = _informative(matrix, mean, np.where(varies, high - low, np.inf))
    if kept.all():
        return covariates, {}
    dropped = {
        name: "a linear function of other covariates" if varied else "constant"
        for name, keep, varied in zip(covariates.names, kept, varies, strict=True)
        if not keep
    }
    position = np.cumsum(kept) - 1
    variables = [
        replace(variable, columns=tuple(int(position[j]) for j in variable.columns if kept[j]))
        for variable in covariates.variables
    ]
    return Covariates(
        np.asfortranarray(matrix[:, kept]),
        tuple(name for name, keep in zip(covariates.names, kept, strict=True) if keep),
        tuple(variable for variable in variables if variable.columns),
    ), dropped


def _informative(matrix: Floats, mean: Floats, ranges: Floats) -> Bools:
    """Mark the columns to keep. With nearly as many columns as rows, only copies are dropped."""
    rows, columns = matrix.shape
    scale, step = 1 / ranges, max(_GRAM_ROWS, _GRAM_VALUES // max(columns, 1))

    def products(starts: range) -> Floats:
        gram = np.zeros((columns, columns))
        for start in starts:
            block = matrix[start : start + step] - mean
            block *= scale
            gram += np.dot(block.T, block)
        return gram

    starts = range(0, rows, step)
    shares = min(len(starts), _MOST_SHARES if columns < _GRAM_ROWS else 1)
    gram = reduce(
        np.add, map_if_large(products, [starts[i::shares] for i in range(shares)], matrix.size)
    )
    if columns < rows - 1:
        return independent_columns(gram)
    diagonal = np.diag(gram)
    copies = np.triu(gram**2 > (1 - REDUNDANT) * np.outer(diagonal, diagonal), 1)
    return (diagonal > 0) & ~copies.any(axis=0)


def reordered(covariates: Covariates, order: Ints) -> Covariates:
    """The covariates with their rows in another order. Their matrix is sorted in place."""

    def sort(block: Floats) -> None:
        block[:] = block.take(order, axis=1, mode="clip")  # "clip" skips the check of bounds

    columns, step = covariates.matrix.T, 1 + _BLOCK_VALUES // len(order)
    blocks = [columns[start : start + step] for start in range(0, len(columns), step)]
    map_if_large(sort, blocks, columns.size)
    return replace(
        covariates,
        variables=tuple(variable.take(order) for variable in covariates.variables),
        absorbed=tuple(variable.take(order) for variable in covariates.absorbed),
    )

"""Build the covariate matrix: dummies for categories, and no redundant column."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from effectflow.numerics.linear import REDUNDANT, independent_columns
from effectflow.readers.values import as_codes
from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.sample import Covariates, Kind, Variable


def build_covariates(
    frame: pd.DataFrame, names: Sequence[str], kinds: Mapping[str, Kind]
) -> tuple[Covariates, dict[str, str]]:
    """The covariates of complete rows, and each dropped column with its reason."""
    labels: list[str] = []
    variables: list[Variable] = []
    dummies: dict[int, Bools] = {}
    for name in names:
        start = len(labels)
        if kinds[name] != "categorical":
            labels.append(name)
            variables.append(Variable(name, kinds[name], (start,)))
            continue
        codes, levels = as_codes(frame[name])
        base = int(np.bincount(codes).argmax())
        for code, level in enumerate(levels):
            if code != base or len(levels) == 1:
                dummies[len(labels)] = codes == code
                labels.append(f"{name}={level}")
        columns = tuple(range(start, len(labels)))
        variables.append(Variable(name, "categorical", columns, codes, tuple(map(str, levels))))
    matrix = np.empty((len(frame), len(labels)), order="F")
    numeric = [variable for variable in variables if variable.codes is None]
    matrix[:, [v.columns[0] for v in numeric]] = frame[[v.name for v in numeric]].to_numpy(float)
    for column, dummy in dummies.items():
        matrix[:, column] = dummy
    return _without_redundant(Covariates(matrix, tuple(labels), tuple(variables)))


def _without_redundant(covariates: Covariates) -> tuple[Covariates, dict[str, str]]:
    matrix = covariates.matrix
    low, high = matrix.min(axis=0), matrix.max(axis=0)
    varies = high - low > 1e-13 * np.maximum(np.abs(low), np.abs(high))
    kept = _informative(matrix, np.where(varies, high - low, np.inf))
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


def _informative(matrix: Floats, ranges: Floats) -> Bools:
    """Mark the columns to keep. With nearly as many columns as rows, only copies are dropped."""
    rows, columns = matrix.shape
    mean, gram = matrix.mean(axis=0), np.zeros((columns, columns))
    for start in range(0, rows, 8192):
        block = (matrix[start : start + 8192] - mean) / ranges
        gram += block.T @ block
    if columns < rows - 1:
        return independent_columns(gram)
    diagonal = np.diag(gram)
    copies = np.triu(gram**2 > (1 - REDUNDANT) * np.outer(diagonal, diagonal), 1)
    return (diagonal > 0) & ~copies.any(axis=0)


def reordered(covariates: Covariates, order: Ints) -> Covariates:
    """The same covariates with their rows in another order."""
    variables = tuple(
        variable if variable.codes is None else replace(variable, codes=variable.codes[order])
        for variable in covariates.variables
    )
    return Covariates(covariates.matrix.T.take(order, axis=1).T, covariates.names, variables)

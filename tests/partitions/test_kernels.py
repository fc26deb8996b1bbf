"""The compiled loops against plain NumPy."""

from dataclasses import replace

import numpy as np
import pandas as pd

from effectflow.partitions import kernels
from effectflow.partitions.basis import Basis
from effectflow.partitions.census import mixed


def hats(axis, x):
    return np.array([np.interp(x[axis.covariate], axis.knots, y) for y in np.eye(len(axis.knots))])


def test_the_sparse_design_and_its_sums_are_those_of_the_dense_one():
    rng = np.random.default_rng(0)
    x = np.vstack([rng.integers(5, size=900), rng.normal(size=(2, 900)), rng.integers(2, size=900)])
    basis = Basis.of(x[:, :300], [5, 0, 0, 0], [False] * 4, np.zeros(4), 300)
    basis = replace(basis, products=((1, 3),), curves=(*basis.curves, basis.grids[:2]))
    lines = [(x[j].clip(*ends) - centre) / scale for j, centre, scale, *ends in basis.lines]
    curves = [hats(axes[0], x) for axes in basis.curves[:-1]]
    surface = (curves[0][:, None] * hats(basis.grids[1], x)).reshape(-1, 900)
    dense = np.vstack([np.ones(900), *lines, lines[0].clip(-4, 4) * lines[2], *curves, surface]).T
    design, size, rows = basis.design(x), dense.shape[1], np.arange(0, 900, 2)
    slopes, scores, weights = rng.normal(size=(size, 3)), np.empty((450, 3)), rng.random(900)
    sums, gram = np.zeros((size, 4)), np.zeros((size, size))
    kernels.forward(*design, rows, slopes, scores)
    kernels.backward(*design, rows, scores, weights[rows], sums)
    kernels.products(*design, weights, gram)
    np.testing.assert_allclose(scores, dense[rows] @ slopes, atol=1e-9)
    expected = np.c_[dense[rows].T @ scores, weights[rows] @ dense[rows] ** 2]
    np.testing.assert_allclose(sums, expected, atol=1e-9)
    np.testing.assert_allclose(gram, np.tril(dense.T * weights @ dense), atol=1e-9)
    codes = [np.searchsorted(edges, x[j]) for j, edges in basis.edges]
    np.testing.assert_array_equal(basis.codes(x).T, codes)


def test_keys_are_mixed_as_pandas_hashes_them():
    keys, hashed = np.arange(100, dtype=np.uint64) * np.uint64(2**57 + 1), pd.util.hash_array
    np.testing.assert_array_equal(mixed(keys, 7), hashed(hashed(keys) ^ np.uint64(7)))

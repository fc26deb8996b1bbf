"""Large cross-product matrices are factored, unless a column is redundant."""

import numpy as np
import pytest

from effectflow.numerics.linear import gram_inverse, gram_solve, inverse_root


@pytest.mark.parametrize("apart", [1, 1e-7, 0])
def test_the_factor_gives_what_the_eigenvectors_give(apart):
    rng = np.random.default_rng(0)
    x, units = rng.normal(size=(400, 120)), 10.0 ** rng.integers(-6, 6, 120)
    x[:, 7] = x[:, 3] - x[:, 90] + apart * x[:, 7]
    gram, right = (x * units).T @ (x * units), (x * units).T @ rng.normal(size=(400, 2))
    root = inverse_root(gram)
    expected = units[:, None] * root @ root.T @ right
    for found in (gram_inverse(gram) @ right, gram_solve(gram, right)):
        np.testing.assert_allclose(units[:, None] * found, expected, atol=1e-9)
    np.testing.assert_allclose(units * gram_solve(gram, right[:, 0]), expected[:, 0], atol=1e-9)

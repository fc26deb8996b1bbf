"""The canonical row order, against plain sorting."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from effectflow.numerics.ordering import canonical_order, ranked_columns
from tests.readers.tables import load, survey


@given(seed=st.integers(0, 1000), levels=st.integers(1, 30))
def test_rows_are_sorted_by_each_key_in_turn(seed, levels):
    keys = np.random.default_rng(seed).integers(-levels, levels, (4, 200)).astype(float)
    order = canonical_order(keys, 200)
    assert sorted(order) == list(range(200))
    np.testing.assert_array_equal(keys[:, order], keys[:, np.lexsort(keys[::-1])])


@pytest.mark.parametrize("first", ["tied", "near", "sorted", "few", "vast"])
def test_many_rows_are_sorted_as_by_a_plain_sort(first):
    random, rows = np.random.default_rng(0), 100_000
    firsts = {
        "tied": random.normal(size=rows).round(4),
        "near": np.r_[1e30, random.normal(size=rows - 1).round(3)],
        "sorted": np.arange(rows) // 3,
        "few": random.integers(-2, 2, rows) * 0.5,
        "vast": random.integers(0, 50_000, rows) * 2**45,
    }
    keys = [firsts[first], random.integers(0, 3, rows), random.normal(size=rows)]
    np.testing.assert_array_equal(canonical_order(keys, rows), np.lexsort(keys[::-1]))


@given(seed=st.integers(0, 1000), kinds=st.lists(st.integers(0, 5), max_size=5))
def test_any_mix_of_counts_and_measurements_is_sorted_stably(seed, kinds):
    random = np.random.default_rng(seed)
    counts = random.integers(-2, 2, (len(kinds), 300))
    forms = [
        lambda own: own,
        lambda own: own * 0.3,
        lambda own: own * 2.0 + 2.0**53,
        lambda own: np.where(own == 1, np.inf, -0.0 * own),
        lambda own: (own * 60).astype(np.int8),
        lambda own: np.r_[own[:-1], 0.5],
    ]
    keys = [forms[kind](own) for kind, own in zip(kinds, counts, strict=True)]
    expected = np.lexsort([np.arange(300), *keys[::-1]])
    np.testing.assert_array_equal(canonical_order(keys, 300), expected)


def test_long_columns_are_ranked_by_kurtosis_and_turned_by_skewness():
    matrix = np.random.default_rng(0).gamma([9, 1, 3], size=(400_000, 3)) * [1, -1e6, 1]
    ranked = np.column_stack(list(ranked_columns(matrix, np.ones(len(matrix)))))
    expected = (matrix * np.sign(stats.skew(matrix)))[:, np.argsort(stats.kurtosis(matrix))]
    np.testing.assert_array_equal(ranked, expected)


def test_positions_lead_back_to_each_rows_values_in_a_large_table():
    frame = survey().sample(400_000, replace=True, random_state=0, ignore_index=True)
    data = load(frame, covariates=["income", "count", "city"])
    rows, covariates = frame.iloc[data.positions], data.sample.covariates()
    np.testing.assert_array_equal(data.sample.outcome, rows["y"])
    np.testing.assert_array_equal(covariates.matrix[:, :2], rows[["income", "count"]])
    dummy = rows["city"] == covariates.names[2].removeprefix("city=")
    np.testing.assert_array_equal(covariates.matrix[:, 2], dummy)

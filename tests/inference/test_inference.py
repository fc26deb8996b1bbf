import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from effectflow import InputError
from effectflow.inference import bootstrap
from effectflow.inference.errors import std_error
from effectflow.inference.intervals import analytic_row, critical_value, p_value
from effectflow.inference.multiplicity import holm
from effectflow.inference.splits import combine_splits, split_findings
from effectflow.schemas.fits import Estimate, Findings, Fit
from effectflow.scores.folds import assign_folds


@given(level=st.floats(0.5, 0.999), ratio=st.floats(0.001, 20))
def test_the_critical_value_is_the_noncentral_quantile_and_the_p_value_agrees(level, ratio):
    critical = critical_value(level, ratio)
    assert critical == pytest.approx(stats.ncx2.ppf(level, 1, ratio**2) ** 0.5, rel=1e-7)
    assert p_value(critical, ratio) == pytest.approx(1 - level)


@pytest.mark.parametrize("error", [0.0, np.nan, np.inf])
def test_an_unusable_error_is_refused(error):
    with pytest.raises(InputError, match="no usable standard error"):
        analytic_row(Estimate("a", 1.0, error), 0.95)


def test_clusters_are_summed_not_averaged():
    assert std_error(np.array([1.0, 1, 1, -4]), np.array([0, 0, 0, 1])) == 5


def test_the_spread_over_splits_counts_in_the_error():
    combined = combine_splits("a", [0, 4, 8], [3, 3, 3])
    assert (combined.value, combined.std_error) == (4, 5)


@given(folds=st.integers(2, 7), seed=st.integers(0, 99))
def test_a_cluster_stays_in_one_fold_and_folds_are_even(folds, seed):
    clusters = np.r_[np.arange(40), np.random.default_rng(seed).integers(40, size=200)]
    for assigned in assign_folds(clusters, folds, 3, seed):
        assert (assigned == assigned[:40][clusters]).all()
        assert np.ptp(np.bincount(assigned[:40])) <= 1


@given(cut=st.integers(1, 59), clusters=st.integers(1, 70))
def test_draws_do_not_depend_on_chunking(cut, clusters):
    fit = Fit((), np.random.default_rng(0).normal(size=(clusters, 2)), Findings())
    parts = [bootstrap.multiplier_draws(fit, 3, *bounds) for bounds in [(0, cut), (cut, 60)]]
    np.testing.assert_allclose(np.vstack(parts), bootstrap.multiplier_draws(fit, 3, 0, 60))


def test_the_multiplier_interval_approaches_the_analytic_one():
    influence = np.random.default_rng(0).normal(size=(300, 1))
    estimate = Estimate("a", 2.0, float(np.linalg.norm(influence)))
    draws = bootstrap.multiplier_draws(Fit((), influence, Findings()), 0, 0, 40_000)
    row, expected = bootstrap.summarize(estimate, draws, 0.9)[0], analytic_row(estimate, 0.9)
    assert (row.conf_low, row.conf_high) == pytest.approx(
        (expected.conf_low, expected.conf_high), abs=0.04 * estimate.std_error
    )


def test_many_clusters_draws_have_the_multipliers_distribution_and_follow_the_units():
    rng = np.random.default_rng(0)
    first, second = rng.lognormal(size=(2, 100_000)) - np.exp(0.5)
    influence = np.column_stack([first, 1e-6 * (first + second), 0 * first, -first])

    def draws(values, *bounds):
        return bootstrap.quick_draws(Fit((), values, Findings()), 0, *bounds)

    found, units = draws(influence, 0, 40_000), np.array([-3, 1e6, 1, 2])
    np.testing.assert_allclose(found.T @ found / 40_000, influence.T @ influence, rtol=0.03)
    np.testing.assert_array_equal(draws(influence, 125, 250), found[125:250])
    np.testing.assert_allclose(draws(influence * units, 0, 9), found[:9] * units, atol=1e-3)


def test_many_failed_draws_give_a_warning_and_no_interval():
    draws = np.r_[np.linspace(-1, 1, 100), np.full(20, np.nan)][:, None]
    row, found = bootstrap.summarize(Estimate("a", 0.0, 1.0), draws, 0.95)
    assert row is None
    assert [warning.code for warning in found.warnings] == ["bootstrap_failures"]


@given(draws=st.integers(0, 10**6))
def test_chunks_are_few_and_hold_every_draw(draws):
    chunks = bootstrap.chunks(draws)
    assert len(chunks) <= 16
    assert [0, *(stop for _, stop in chunks)] == [*(start for start, _ in chunks), draws]


def test_splits_that_disagree_are_reported():
    assert [w.code for w in split_findings([0, 1, 2], [0.5] * 3).warnings] == ["unstable_splits"]
    assert not split_findings([0, 1, 2], [2] * 3).warnings


def test_holm():
    assert holm([0.04, 0.01, 0.03, 0.9]) == pytest.approx([0.09, 0.04, 0.09, 0.9])

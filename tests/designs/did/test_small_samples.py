"""Few clusters, a single treated cluster and few events."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from effectflow import InputError
from tests.cases import remarks_on_few_events
from tests.designs.did.studies import FIXED, codes, draw, estimate, four_cells, table


def test_four_cells_get_welchs_error_and_degrees_of_freedom():
    result = estimate(four_cells())
    np.testing.assert_allclose(table(result).std_error, np.sqrt(4 / 3))
    assert result.diagnostics["degrees_of_freedom"] == pytest.approx(12)
    assert result.conf_high == pytest.approx(3 + stats.t.ppf(0.975, 12) * np.sqrt(4 / 3))


def test_equal_states_give_the_t_test_on_their_changes():
    frame = draw("ten_clusters", 400).assign(post=np.arange(400) % 2)
    changes = frame.groupby(["d", "state", "post"]).y.mean().unstack().diff(axis=1)[1]
    expected = stats.ttest_ind(changes[1], changes[0])
    for roles in ({"cluster": "state"}, {"unit": "state"}):
        assert estimate(frame, **roles).p_value == pytest.approx(expected.pvalue)


def test_too_short_is_said_only_without_the_correction():
    frame = draw("five_treated_states", 2000)
    assert not codes(estimate(frame, cluster="state"))
    plain = estimate(frame, cluster="state", small_sample=False)
    assert codes(plain) == {"few_clusters", "few_clusters_in_cell"}
    assert all("too short" in warning.message for warning in plain.warnings)


def test_a_thin_cell_is_a_remark_where_the_interval_allows_for_it():
    frame = draw("five_treated_states", 2000)
    on, off = (estimate(frame, unit="state", small_sample=flag) for flag in (True, False))
    assert not codes(on) and "only 5 units" in " ".join(on.to_dict()["remarks"])
    assert "thin_cell" in codes(off)


@pytest.mark.parametrize(
    "settings",
    [
        {"cluster": "state"},
        {"unit": "state"},
        {"cluster": "state", "covariates": ["state"]},
        {"cluster": "state", "covariates": ["x"], "bandwidth": FIXED},
        {"cluster": "state", "covariates": ["x"], "repeats": 1},
        {"cluster": "state", "covariates": ["x"], "nuisance": "parametric"},
    ],
)
def test_one_treated_state_gets_a_permutation_interval(settings):
    frame = draw("one_treated_state", 2400).assign(x=np.random.default_rng(0).normal(size=2400))
    changes = frame.groupby(["d", "state", "post"]).y.mean().unstack().diff(axis=1)[1][0]
    result = estimate(frame, **settings, bootstrap=200)
    reach = np.sort(np.abs(changes - changes.mean()))[-2]
    assert (result.conf_high - result.conf_low) / 2 == pytest.approx(reach, rel=0.25)
    assert "single_cluster" in codes(result)
    assert "Conley and Taber" in result.to_dict()["narrative"]["method"]
    assert result.diagnostics["hausman_p_value"] is None


def test_one_treated_state_may_have_one_row_a_period():
    frame = draw("one_treated_state", 2000).groupby(["state", "d", "post"], as_index=False).y.mean()
    panel, clustered = estimate(frame, unit="state"), estimate(frame, cluster="state")
    assert panel.conf_low == pytest.approx(clustered.conf_low)
    with pytest.raises(InputError, match="small_sample: true"):
        estimate(frame, unit="state", small_sample=False)


@pytest.mark.parametrize("unit", [None, "person", "household"])
def test_a_treated_group_without_events_has_an_interval_that_allows_for_some(unit):
    row = np.arange(4000)
    frame = pd.DataFrame({"d": 1 * (row < 200), "post": row % 2, "y": 1 * (row % 401 == 400)})
    result = estimate(frame.assign(person=row // 2, household=row // 4), unit=unit)
    assert result.conf_low < -0.03 < 0.03 < result.conf_high < 0.06
    assert table(result).conf_high["twfe"] > 0.03
    assert remarks_on_few_events(result)


def test_the_hausman_test_has_the_thinnest_cells_degrees_of_freedom():
    frame = draw("stationary", 900).assign(site=lambda f: f.index % np.where(f.d, 4, 20) + 20 * f.d)
    settings = {"covariates": ["x1", "x2"], "nuisance": "parametric", "cluster": "site"}
    found = estimate(frame, **settings, bootstrap=4000).diagnostics
    expected = stats.f.sf(found["hausman_statistic"], 1, found["effective_clusters"] - 1)
    assert found["hausman_p_value"] == pytest.approx(expected)
    assert found["hausman_bootstrap_p_value"] == pytest.approx(expected, abs=0.03)

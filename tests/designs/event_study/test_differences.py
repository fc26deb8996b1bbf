"""The difference between two subgroups' effects."""

import numpy as np
import pandas as pd
import pytest

from tests.designs.event_study.studies import draw, estimate, table

FIELDS = ["estimate", "std_error", "conf_low", "p_value"]


def two_groups(case):
    """Each state has two groups, which share its shocks. The effect is 1 higher in the second."""
    frame = draw(case).assign(state=lambda f: f["id"])
    on = (frame["start"] > 0) & (frame["year"] >= frame["start"])
    noise = 0.3 * np.random.default_rng(0).normal(size=(2, len(frame)))
    return [
        frame.assign(y=frame["y"] + at * on + noise[at], id=frame["id"] + 100 * at, group=name)
        for at, name in enumerate("ab")
    ]


def differences(result):
    [overall] = result.diagnostics["subgroup_differences"]
    timed = pd.DataFrame(result.diagnostics["subgroup_differences_by_event_time"])
    return overall, timed.set_index("event_time")


@pytest.mark.parametrize("case", ["fifty_states", "small_cohorts", "one_state"])
def test_the_difference_is_the_event_study_of_the_gap_within_states(case):
    a, b = two_groups(case)
    result = estimate(pd.concat([a, b]), by="group", cluster="state", diagnostics=False)
    expected = estimate(a.assign(y=b["y"] - a["y"]), diagnostics=False)
    overall, timed = differences(result)
    assert (overall["level"], overall["versus"]) == ("b", "a")
    assert overall["estimate"] == pytest.approx(expected.estimate)
    assert overall["std_error"] == pytest.approx(expected.std_error, rel=1e-4)
    assert overall["p_value"] == pytest.approx(result.diagnostics["subgroup_p_value"], rel=1e-4)
    np.testing.assert_allclose(timed[FIELDS[:3]], table(expected)[FIELDS[:3]], atol=1e-4)
    np.testing.assert_allclose(timed["band_low"], table(expected)["band_low"], rtol=0.1, atol=0.02)


def test_the_never_treated_without_a_level_serve_every_level():
    frame = draw("unadjusted", 2000).query("start in (0, 2016)")
    frame = frame.assign(kind=(frame["id"] % 2).map({0: "ban", 1: "tax"}).where(frame["start"] > 0))
    result = estimate(frame, by="kind", diagnostics=False)
    for row in result.diagnostics["subgroups"]:
        own = estimate(frame[frame["kind"].isna() | (frame["kind"] == row["level"])])
        assert (row["estimate"], row["std_error"]) == pytest.approx((own.estimate, own.std_error))
    assert result.diagnostics["rows_in_no_subgroup"] == 0
    # The common comparisons cancel, which leaves one kind against the other.
    treated = frame.dropna()
    direct = estimate(treated.assign(start=2016 * (treated["kind"] == "tax")))
    overall, timed = differences(result)
    assert overall["std_error"] == pytest.approx(direct.std_error)
    np.testing.assert_allclose(timed[FIELDS[:2]], table(direct)[FIELDS[:2]], rtol=1e-5)


def test_levels_that_share_nothing_add_their_variances():
    frame = draw("unadjusted", 2000).assign(half=lambda f: f["id"] % 3 == 0)
    result = estimate(frame, by="half", diagnostics=False)
    errors = [row["std_error"] for row in result.diagnostics["subgroups"]]
    overall, _ = differences(result)
    assert overall["std_error"] == pytest.approx(np.hypot(*errors))
    assert overall["p_value"] == pytest.approx(result.diagnostics["subgroup_p_value"])

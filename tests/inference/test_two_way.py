from functools import partial

import numpy as np
import pytest

import effectflow
from effectflow import InputError
from effectflow.designs.scenarios import get_scenario
from effectflow.inference.two_way import two_way_covariance
from tests.cases import DESIGNS, get_case
from tests.designs.own.studies import partially_linear

FRAME = get_scenario("dose.crossed").draw(1000)
FRAME = FRAME.assign(t=FRAME.d > 0, z=FRAME.d + np.sin(FRAME.index), both=FRAME.index)
STUDIES = {
    "dose": {"design": "dose", "treatment": "d"},
    "iv": {"design": "iv", "treatment": "d", "instruments": "z"},
    "ate": {"design": "ate", "treatment": "t"},
    "own": {"design": partially_linear(), "treatment": "d"},
}


def estimate(design, cluster, frame=FRAME, **changes):
    study = {"outcome": "y", "bootstrap": 0, **STUDIES[design], **changes}
    return effectflow.estimate(frame, cluster=cluster, **study)


@pytest.mark.parametrize("design", STUDIES)
def test_the_variance_is_the_sum_of_both_ways_less_their_pairs(design):
    ways = ("shop", "week", "both", ["shop", "week"])
    shop, week, both, found = (estimate(design, way, small_sample=False).std_error for way in ways)
    assert found**2 == pytest.approx(shop**2 + week**2 - both**2)
    one, other = estimate(design, ["shop", "week"]), estimate(design, ["week", "shop"])
    assert one.tidy().equals(other.tidy())
    assert one.diagnostics["degrees_of_freedom"] < 25
    assert one.conf_high - one.conf_low > 2 * 2.06 * found


def test_it_is_never_below_one_way_and_a_nested_way_adds_nothing():
    frame = FRAME.assign(chain=FRAME.shop // 2)
    plain = partial(estimate, "dose", frame=frame, small_sample=False)
    *single, nested = map(plain, ("shop", "chain", ["shop", "chain"]))
    assert nested.std_error == pytest.approx(max(result.std_error for result in single))
    for seed in range(8):
        frame["y"] = np.random.default_rng(seed).normal(size=1000)
        *single, found = map(plain, ("shop", "week", ["shop", "week"]))
        assert found.std_error >= max(r.std_error for r in single) * (1 - 1e-9)


def test_the_covariance_is_above_both_ways_in_every_direction():
    rng = np.random.default_rng(0)
    for _ in range(50):
        first, second, pairs = (x.T @ x for x in rng.normal(size=(3, 4, 2)) * [1, 1e4])
        found = two_way_covariance(first, second, pairs) / np.outer([1, 1e4], [1, 1e4])
        for way in (first, second, first + second - pairs):
            assert np.linalg.eigvalsh(found - way / np.outer([1, 1e4], [1, 1e4])).min() > -1e-9
    np.testing.assert_allclose(
        two_way_covariance(first + pairs, second + pairs, pairs), first + second + pairs
    )


@pytest.mark.parametrize("design", sorted(set(DESIGNS) - set(STUDIES)))
def test_the_other_designs_refuse_two_columns(design):
    with pytest.raises(InputError, match="can't cluster in two ways"):
        effectflow.estimate(FRAME, **get_case(design).settings, cluster=["shop", "week"])


def test_three_columns_are_refused():
    with pytest.raises(InputError, match="one column, or a list of two"):
        estimate("dose", ["shop", "week", "both"])

"""Faults that similar estimators have had, tried on every design."""

import json
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import effectflow
from effectflow import InputError
from effectflow.designs import get_design
from effectflow.schemas.settings import Settings
from tests.cases import DESIGNS, get_case, remarks_on_few_events


@pytest.fixture(scope="module", params=DESIGNS)
def case(request):
    return get_case(request.param)


@pytest.fixture(scope="module")
def base(case):
    return case.estimate()


def headline(result):
    return np.array([result.estimate, result.std_error, result.conf_low, result.conf_high])


def assert_same(case, result, expected, scale=1.0):
    slack = case.tolerance * expected.std_error
    np.testing.assert_allclose(
        headline(result) / scale, headline(expected), rtol=case.tolerance, atol=slack
    )


def codes(result):
    return {warning.code for warning in result.warnings}


def role_columns(case):
    settings = get_design(case.settings["design"]).settings(**case.settings)
    roles = [role.column for role in settings.layout().roles.values()]
    return [*roles, *case.settings.get("instruments", ())]


def test_shuffled_rows_and_a_repeated_index_change_nothing(case):
    shuffled = case.frame().sample(frac=1, random_state=1)
    shuffled.index = np.arange(len(shuffled)) % 7
    result, expected = case.estimate(shuffled, bootstrap=20), case.estimate(bootstrap=20)
    pd.testing.assert_frame_equal(result.tidy(), expected.tidy(), rtol=1e-12)


def test_column_names_change_nothing(case, base):
    outcome, (first, second, *_) = case.settings["outcome"], case.settings["covariates"]
    names = {outcome: "weights", first: "y", second: "a b (c)"}

    def renamed(value):
        if isinstance(value, list):
            return [renamed(item) for item in value]
        return names.get(value, value) if isinstance(value, str) else value

    settings = {key: renamed(value) for key, value in case.settings.items()}
    assert_same(case, case.estimate(case.frame().rename(columns=names), **settings), base)


def test_the_order_of_covariates_changes_nothing(case, base):
    assert_same(case, case.estimate(covariates=case.settings["covariates"][::-1]), base)


@pytest.mark.parametrize(("shift", "scale"), [(1000, 1), (0, 1e6), (0, 1e-6), (3, -2)])
def test_a_covariates_units_change_nothing(case, base, shift, scale):
    frame, name = case.frame(), case.settings["covariates"][0]
    frame[name] = frame[name] * scale + shift
    assert_same(case, case.estimate(frame), base)


@given(shift=st.floats(-1000, 1000), scale=st.floats(0.01, 1e6))
def test_the_outcomes_units_carry_over(case, base, shift, scale):
    frame, name = case.frame(), case.settings["outcome"]
    frame[name] = frame[name] * scale + shift
    assert_same(case, case.estimate(frame), base, scale)


def test_a_negated_outcome_negates_the_effect(case, base):
    frame, name = case.frame(), case.settings["outcome"]
    result = case.estimate(frame.assign(**{name: -frame[name]}))
    assert (-result.estimate, result.std_error) == pytest.approx(
        (base.estimate, base.std_error), rel=case.tolerance
    )


def test_read_only_data_is_used_twice_and_left_alone(case, base):
    arrays = {name: column.to_numpy().copy() for name, column in case.frame().items()}
    for array in arrays.values():
        array.flags.writeable = False
    frame = pd.DataFrame(arrays, copy=False)
    for _ in range(2):
        assert_same(case, case.estimate(frame), base)
    pd.testing.assert_frame_equal(frame, case.frame())


def test_later_edits_to_the_frame_do_not_reach_the_diagnostics(case, base):
    frame = case.frame()
    result = case.estimate(frame)
    frame.loc[:, case.settings["outcome"]] = 0.0
    assert result.to_dict() == base.to_dict()


def test_copied_and_constant_covariates_are_dropped_and_named(case, base):
    covariates = case.settings["covariates"]
    frame = case.frame().assign(twin=lambda f: 2 * f[covariates[0]] + 1, flat=0.1)
    result = case.estimate(frame, covariates=[*covariates, "twin", "flat"])
    assert_same(case, result, base)
    [warning] = [w for w in result.warnings if w.code == "covariates_dropped"]
    assert "twin" in warning.message and "flat" in warning.message


def test_a_full_set_of_dummies_loses_one(case):
    frame = case.frame()
    region = np.random.default_rng(0).integers(3, size=len(frame))
    frame = frame.assign(**{f"region{i}": (region == i).astype(int) for i in range(3)})
    two = [*case.settings["covariates"], "region0", "region1"]
    result = case.estimate(frame, covariates=[*two, "region2"])
    assert_same(case, result, case.estimate(frame, covariates=two))
    assert list(result.to_dict()["data"]["columns_dropped"]) == ["region2"]


def test_a_dummy_that_is_constant_on_one_side_is_handled_or_named(case):
    frame = case.frame()
    coin = np.random.default_rng(0).random(len(frame)) < 0.3
    frame["rare"] = (coin & case.sides(frame)).astype(int)
    try:
        result = case.estimate(frame, covariates=[*case.settings["covariates"], "rare"])
    except InputError as error:
        assert "rare" in str(error)
    else:
        assert np.isfinite(result.tidy().iloc[:, 1:].to_numpy()).all()
        json.dumps(result.to_dict(), allow_nan=False)


def test_a_pattern_leaves_out_columns_with_a_role(case):
    covariates = case.settings["covariates"]
    frame = case.frame()[[*role_columns(case), *covariates]]
    frame["site"] = np.arange(len(frame)) // 4
    expected = case.estimate(frame, cluster="site")
    assert_same(case, case.estimate(frame, cluster="site", covariates=["*"]), expected)


def test_a_column_with_a_role_is_refused_as_a_covariate(case):
    for name in role_columns(case):
        with pytest.raises(InputError, match=f"'{name}' is the study's"):
            case.estimate(covariates=[*case.settings["covariates"], name])


def test_six_rows_are_refused_with_the_count(case):
    with pytest.raises(InputError, match=r"\b6\b"):
        case.estimate(case.frame().head(6))


def test_a_vast_number_is_refused_with_its_row(case):
    for column in (case.settings["outcome"], case.settings["covariates"][0]):
        frame = case.frame()
        frame.loc[4, column] = 8.988e307
        with pytest.raises(InputError, match=f"'{column}' has values too large.*row 5"):
            case.estimate(frame)


def test_a_constant_outcome_is_refused(case):
    with pytest.raises(InputError, match=case.settings["outcome"]):
        case.estimate(case.frame().assign(**{case.settings["outcome"]: 2.0}))


def test_one_mask_drops_missing_values_with_counts(case):
    frame = case.frame()
    frame["site"] = [f"s{i // 4}" for i in range(len(frame))]
    frame["kind"] = np.random.default_rng(0).choice(["a", "b"], len(frame))
    settings = {"cluster": "site", "covariates": [*case.settings["covariates"], "kind"]}
    never = case.settings.get("first_treated")  # an empty start is a value: never treated
    columns = [name for name in (*role_columns(case), "site", "kind") if name != never]
    gappy = frame.copy()
    for row, name in enumerate(columns):
        gappy[name] = gappy[name].where(gappy.index != row)
    result = case.estimate(gappy, **settings)
    assert_same(case, result, case.estimate(frame.iloc[len(columns) :], **settings))
    assert result.n == len(frame) - len(columns)
    assert result.to_dict()["data"]["rows_dropped"] == {f"missing {c}": 1 for c in columns}
    with pytest.raises(InputError, match="missing"):
        case.estimate(gappy, missing="error", **settings)


def test_the_scale_of_weights_changes_nothing(case, base):
    frame = case.frame()
    frame["w"] = np.random.default_rng(0).uniform(0.5, 2, len(frame))
    result = case.estimate(frame, weights="w")
    assert_same(case, case.estimate(frame.assign(w=1000 * frame["w"]), weights="w"), result)
    assert result.estimate != pytest.approx(base.estimate)
    assert_same(case, case.estimate(frame.assign(w=7.0), weights="w"), base)


def test_weight_three_equals_three_copies(case):
    frame = case.frame()
    frame["id"] = np.arange(len(frame))
    frame["w"] = np.where(frame["id"] % 5 == 0, 3, 1)
    copies = frame.loc[frame.index.repeat(frame["w"])]
    weighted = case.estimate(frame, weights="w", cluster="id", **case.fixed_tuning)
    copied = case.estimate(copies, cluster="id", **case.fixed_tuning)
    assert weighted.estimate == pytest.approx(copied.estimate, rel=case.tolerance)


def test_copying_rows_within_their_clusters_does_not_shrink_the_error(case):
    frame = case.frame().assign(id=lambda f: np.arange(len(f)))
    once = case.estimate(frame, cluster="id", **case.fixed_tuning)
    twice = case.estimate(pd.concat([frame, frame]), cluster="id", **case.fixed_tuning)
    assert twice.std_error == pytest.approx(once.std_error, rel=0.01)


@pytest.mark.parametrize("small_sample", [False, True])
def test_one_row_clusters_give_the_residual_based_error(case, small_sample):
    frame = case.frame().assign(id=lambda f: np.arange(len(f))[::-1])
    settings = {"small_sample": small_sample, **case.fixed_tuning}
    plain, result = case.estimate(**settings), case.estimate(frame, cluster="id", **settings)
    expected = plain.diagnostics.get("residual_std_error", plain.std_error)
    # Nearest neighbours need no correction, so the error beside theirs is left without one.
    slack = 0.03 if small_sample and "residual_std_error" in plain.diagnostics else 1e-6
    assert result.estimate == pytest.approx(plain.estimate)
    assert result.std_error == pytest.approx(expected, rel=slack)


def test_five_clusters_give_a_warning(case):
    frame = case.frame().assign(site=lambda f: np.arange(len(f)) % 5)
    assert "few_clusters" in codes(case.estimate(frame, cluster="site", bootstrap=100))


def test_every_option_changes_something(case, base):
    model = get_design(case.settings["design"]).settings
    columns = {key for key, value in case.settings.items() if value in role_columns(case)}
    assert set(case.options) >= set(model.model_fields) - set(Settings.model_fields) - columns
    for name, value in case.options.items():
        changes = value if isinstance(value, dict) and name in value else {name: value}
        company = {key: item for key, item in changes.items() if key != name}
        try:
            result = case.estimate(**changes)
        except InputError as error:
            assert name in str(error)
            continue
        before = case.estimate(**company) if company else base
        if name in get_design(case.settings["design"]).read_by.get("infer", ()):
            assert result.diagnostics != before.diagnostics, name
        else:
            assert not result.tidy().equals(before.tidy()), name


def test_the_seed_changes_the_bootstrap(case):
    one, other = (case.estimate(bootstrap=20, seed=seed).tidy() for seed in (0, 1))
    assert one.loc[1, "conf_low"] != other.loc[1, "conf_low"]


def test_the_level_reaches_every_interval(case):
    wide, narrow = (case.estimate(level=level, bootstrap=400).tidy() for level in (0.95, 0.9))
    ratio = (narrow.conf_high - narrow.conf_low) / (wide.conf_high - wide.conf_low)
    expected = NormalDist().inv_cdf(0.95) / NormalDist().inv_cdf(0.975)
    assert list(narrow.estimator[:2]) == [wide.estimator[0], "bootstrap"]
    np.testing.assert_allclose(ratio, expected, atol=0.06)


def test_workers_change_no_number(case):
    one, two = (case.estimate(bootstrap=130, workers=count).to_dict() for count in (1, 2))
    assert one == two


def test_a_results_settings_reproduce_it(case):
    first = case.estimate(where={case.settings["covariates"][0]: {"at_least": -1e9}})
    again = effectflow.estimate(case.frame(), **first.to_dict()["settings"])
    assert again.to_dict() == first.to_dict()


def test_an_unknown_setting_is_refused_with_the_nearest_name(case):
    with pytest.raises(InputError, match="Did you mean 'covariates'"):
        case.estimate(covariate=["a"])


def with_sites(case, count=12):
    frame = case.frame()
    return frame.assign(site=np.random.default_rng(0).integers(count, size=len(frame)))


@pytest.mark.parametrize("spelling", ["cluster", "copy", "dummies"])
def test_a_category_within_clusters_is_adjusted_for(case, spelling):
    frame, outcome = with_sites(case, 9), case.settings["outcome"]
    frame = frame.join(pd.get_dummies(frame["site"], prefix="at", drop_first=True))
    frame["name"] = "site " + frame["site"].astype(str)
    added = {"cluster": "site", "copy": "name", "dummies": "at_*"}[spelling]
    settings = {"cluster": "site", "covariates": [*case.settings["covariates"], added]}
    levels = 30 * frame[outcome].std() * np.random.default_rng(1).normal(size=9)[frame["site"]]
    plain = case.estimate(frame, **settings)
    moved = case.estimate(frame.assign(**{outcome: frame[outcome] + levels}), **settings)
    assert moved.std_error < 2 * plain.std_error
    assert abs(moved.estimate - plain.estimate) < 2 * plain.std_error


def test_few_clusters_lengthen_the_interval_and_every_row_follows(case):
    frame = with_sites(case)
    on, off = (
        case.estimate(frame, cluster="site", bootstrap=400, small_sample=flag, **case.fixed_tuning)
        for flag in (True, False)
    )
    assert on.estimate == pytest.approx(off.estimate)
    assert 5 < on.diagnostics["degrees_of_freedom"] <= 11
    assert 5 < on.diagnostics["effective_clusters"] <= 12
    assert off.diagnostics["degrees_of_freedom"] is None
    lengths, plain = ((t.conf_high - t.conf_low).to_numpy() for t in (on.tidy(), off.tidy()))
    assert (lengths[:2] > 1.04 * plain[:2]).all()
    assert "few_clusters" in codes(off) - codes(on)
    assert all("too short" not in w.message for w in on.warnings if "clusters" in w.code)


def test_the_p_value_is_the_level_at_which_the_interval_reaches_zero(case):
    frame, outcome = with_sites(case), case.settings["outcome"]
    frame[outcome] += 4 * frame[outcome].std() * np.random.default_rng(2).normal(size=len(frame))
    settings = {"cluster": "site", **case.fixed_tuning}
    result = case.estimate(frame, level=0.5, **settings)
    if result.p_value > 0.5:
        assert result.conf_low < 0 < result.conf_high
        return
    result = case.estimate(frame, level=1 - result.p_value, **settings)
    assert min(abs(result.conf_low), abs(result.conf_high)) < 1e-6 * result.std_error


@pytest.mark.parametrize("events_on_the_side", [0, 2])
def test_a_handful_of_events_gives_a_possible_interval_and_the_counts(case, events_on_the_side):
    frame, outcome = case.frame(), case.settings["outcome"]
    side, rng = case.sides(frame).to_numpy(), np.random.default_rng(3)
    rows = [*rng.choice(np.flatnonzero(side), events_on_the_side, replace=False)]
    rows += [*rng.choice(np.flatnonzero(~side), 12, replace=False)]
    frame[outcome] = np.isin(np.arange(len(frame)), rows).astype(int)
    result = case.estimate(frame, **case.fixed_tuning)
    assert -1 <= result.conf_low < result.estimate < result.conf_high <= 1
    # Even with no events, a rate of three in all of the side's rows can't be ruled out.
    assert result.conf_high - result.estimate > 3 / side.sum()
    assert remarks_on_few_events(result) if case.repairs_events else "few_events" in codes(result)

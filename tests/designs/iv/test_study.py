import json

import numpy as np
import pandas as pd
import pytest

import effectflow
from effectflow import InputError, tasks
from effectflow.designs.iv.scores import contrast_terms
from effectflow.designs.scenarios import get_scenario
from tests.designs.iv.test_estimators import estimate
from tests.tasks.flows import in_flow


def offers(rows=400):
    frame = get_scenario("iv.offer").draw(rows)
    return frame.assign(site=frame.index % 8, arm=np.where(frame.z, "letter", "none"))


def codes(result):
    return {warning.code for warning in result.warnings}


@pytest.mark.parametrize(
    ("columns", "changes", "words"),
    [
        ({"z": 1}, {}, "instrument 'z' is constant"),
        ({"v": "a"}, {"instruments": ["z", "v"]}, "instrument 'v' is constant"),
        ({"z": lambda f: f.x1 - f.x2}, {"covariates": ["x*"]}, "instrument 'z' is determined by"),
        ({"z": lambda f: f.site % 2}, {"fixed_effects": "site"}, "'z' is absorbed by .* 'site'"),
        ({"z": lambda f: f.site.astype(str) + "a"}, {"fixed_effects": "site"}, "'z' is absorbed"),
        ({"d": lambda f: f.site % 2}, {"fixed_effects": "site"}, "treatment 'd' is absorbed"),
        ({"z": lambda f: f.site == 0}, {"cluster": "site"}, "Only one cluster of 'site' has z = 1"),
        ({"z": lambda f: f.index % 2, "d": lambda f: f.index // 2 % 2}, {}, "exactly zero"),
        ({"d": lambda f: f.x1}, {"treated_level": 1}, "no 'treated_level'"),
        ({}, {"covariates": ["z"]}, "'z' is the study's instrument"),
        ({}, {"instruments": ["d"]}, "'d' is the study's treatment"),
        ({}, {"instruments": []}, "'instruments'"),
        ({}, {"fixed_effects": "sight"}, "setting 'fixed_effects'"),
        ({}, {"nuisance": "forest"}, "nothing to learn"),
        ({}, {"design": "ate"}, "Use design: iv"),
    ],
)
def test_what_identifies_nothing_is_refused_by_name(columns, changes, words):
    with pytest.raises(InputError, match=words):
        estimate(offers().assign(**columns), **changes)


def test_ate_names_the_design_that_fits():
    study = {"design": "ate", "outcome": "y"}
    with pytest.raises(InputError, match="design: iv") as error:
        effectflow.estimate(offers(), **study, treatment="d", instrument="z")
    assert "Did you mean" not in str(error.value)
    with pytest.raises(InputError, match="design: dose"):
        effectflow.estimate(offers(), **study, treatment="x1")


def test_an_unbounded_interval_is_said_plainly_and_survives_saving():
    frame = get_scenario("iv.weak").draw()
    result = estimate(frame, instruments="z2", bootstrap=100)
    assert (result.conf_low, result.conf_high) == (-np.inf, np.inf)
    assert {"weak_instrument", "unbounded_interval"} <= codes(result)
    assert "The interval is unbounded" in " ".join(result.summary().split())
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["conf_low"] is None
    assert "The interval is unbounded" in result.to_html()


def test_the_report_states_the_assumptions_in_the_studys_words():
    frame = offers().rename(columns={"y": "wage", "d": "course"})
    result = estimate(frame, outcome="wage", treatment="course", instruments="arm")
    said = " ".join(result.to_dict()["narrative"]["assumptions"])
    assert "arm affects wage only through course" in said
    assert "no change in arm raises course for some and lowers it for others" in said
    assert result.estimate == pytest.approx(estimate(offers()).estimate)


def test_full_compliance_is_the_difference_in_means():
    frame = offers().assign(d=lambda f: f.z)
    result = estimate(frame)
    plain = effectflow.estimate(frame, design="ate", outcome="y", treatment="d")
    assert (result.estimate, result.conf_low) == pytest.approx((plain.estimate, plain.conf_low))
    assert (result.diagnostics["complier_share"], codes(result)) == (pytest.approx(1), set())


def test_instruments_that_disagree_are_noticed():
    frame = get_scenario("iv.weak").draw().assign(d=lambda f: f.d + f.z1 + f.z2)
    sound = frame.assign(y=frame.y + frame.z1 + frame.z2)
    assert "instruments_disagree" not in codes(estimate(sound, instruments="z*"))
    leaky = sound.assign(y=sound.y + 0.3 * sound.z2)
    assert "instruments_disagree" in codes(estimate(leaky, instruments="z*"))


def test_a_gap_in_an_instrument_drops_the_row_even_where_covariates_are_flagged():
    frame = offers().assign(
        z=lambda f: f.z.mask(f.index < 5), x1=lambda f: f.x1.mask(f.index > 390)
    )
    result = estimate(frame, covariates="x*", missing="indicate", nuisance="parametric")
    assert result.to_dict()["data"]["rows_dropped"] == {"missing z": 5}


def test_clustering_by_examiner_leaves_out_the_row_and_says_what_that_assumes():
    found = get_scenario("iv.examiners")
    plain, result = (estimate(found.draw(), **found.settings, cluster=c) for c in (None, "z"))
    assert result.estimate == pytest.approx(plain.estimate)
    assert "lies within one cluster" in result.to_dict()["narrative"]["assumptions"][-1]


def test_an_offer_made_to_whole_sites_needs_them_as_clusters():
    frame = get_scenario("iv.schools").draw()
    assert "forgotten_cluster" in codes(estimate(frame.drop(columns="pair")))


@pytest.mark.xdist_group("served")
@pytest.mark.parametrize("design", ["iv", "dose"])
def test_supplied_predictions_give_what_the_same_models_gave(up, design):
    frame, scenario = offers(), get_scenario("iv.offer").settings
    study = {
        key: value for key, value in scenario.items() if key != "instruments" or design == "iv"
    }
    study |= {"design": design, "bootstrap": 0, "by": "side"}
    frame["side"] = np.where(frame.index < 3, "tiny", np.where(frame.index % 2, "east", "west"))
    own = effectflow.estimate(frame, **study, nuisance="linear", repeats=1)
    made = own.rows().filter(like="fitted_").rename(columns=lambda name: name[len("fitted_") :])

    def work():
        folds = tasks.split(tasks.validate(tasks.ingest(frame), **study))
        return tasks.infer(tasks.final_stage(folds, predictions=pd.DataFrame(made)))

    result = in_flow(up, work)
    assert (result.estimate, result.conf_low) == pytest.approx((own.estimate, own.conf_low))
    assert "the analyst supplied" in result.to_dict()["narrative"]["method"]
    east, _ = result.diagnostics["subgroups"]
    rows = own.rows()[frame.side == "east"]
    if design == "dose":
        expected = (
            rows.outcome_residual @ rows.treatment_residual / (rows.treatment_residual**2).sum()
        )
    else:
        columns = {"outcome": frame.y, "treatment": frame.d, "instrument": frame.z}
        terms = [
            contrast_terms(columns, made, role)[rows.index] for role in ("outcome", "treatment")
        ]
        expected = terms[0].sum() / terms[1].sum()
    assert east["estimate"] == pytest.approx(expected)

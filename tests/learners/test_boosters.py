"""LightGBM and XGBoost, named in a study."""

import pickle

import pytest

from effectflow import InputError
from effectflow.analysis.studies import parse_settings
from effectflow.workspace.keys import leaves
from tests.cases import get_case
from tests.designs.ate.studies import draw, estimate

SMALL = {"n_estimators": 10, "max_depth": 2, "subsample": 0.9}


@pytest.mark.parametrize(("library", "prefix"), [("lightgbm", "LGBM"), ("xgboost", "XGB")])
def test_a_named_library_gives_what_its_estimators_give(library, prefix):
    module, quiet = __import__(library), {"verbose": -1} if library == "lightgbm" else {}
    own = [getattr(module, prefix + kind)(**SMALL, **quiet) for kind in ("Regressor", "Classifier")]
    named = estimate(draw(), learner={library: SMALL}, propensity={library: SMALL})
    assert named.estimate == pytest.approx(
        estimate(draw(), learner=own[0], propensity=own[1]).estimate
    )
    assert named.to_dict()["settings"]["learner"] == {library: SMALL}
    assert library in named.methods() and "poor_calibration" in set(named.checks()["check"])


@pytest.mark.parametrize(("design", "setting"), [("did", "nuisance"), ("rd_local", "learner")])
def test_other_designs_take_one(design, setting):
    assert "lightgbm" in get_case(design).estimate(**{setting: {"lightgbm": SMALL}}).methods()


def test_its_parameters_key_the_cache_and_survive_a_pickle():
    study = get_case("ate").settings
    one, other = (
        parse_settings(study | {"learner": x}).learner for x in ("xgboost", {"xgboost": SMALL})
    )
    assert list(leaves(one)) != list(leaves(other))
    assert pickle.loads(pickle.dumps(other)).library == "xgboost"


@pytest.mark.parametrize(
    ("learner", "said"),
    [
        ({"lightgbm": {"num_leave": 4}}, "num_leaves"),
        ({"lightgbm": {"forcedsplits_filename": "splits"}}, "can't set"),
        ({"xgboost": {"max_depth": [1, 2]}}, "must be a number"),
        ({"os": {}}, "give one of"),
        ({"lightgbm": {"num_leaves": 1}}, "Change its parameters"),
        ({"xgboost": {"tree_method": "none"}}, "Change its parameters"),
    ],
)
def test_anything_else_is_refused(learner, said):
    with pytest.raises(InputError, match=said):
        estimate(draw(), learner=learner)

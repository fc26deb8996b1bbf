"""`SingleIndexClassifier`, used on its own."""

import numpy as np
import pytest
import sklearn
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from effectflow import InputError, SingleIndexClassifier
from tests.designs.ate.studies import allow_one_step, draw, estimate


@pytest.fixture(scope="module")
def data():
    frame = draw("5b", 1500)
    return frame[["x1", "x2"]], frame["d"]


def broken_checks(_):
    reason = "Before 1.7, scikit-learn gives the two fits different labels."
    broken = sklearn.__version__.startswith("1.6.")
    return {"check_sample_weight_equivalence_on_dense_data": reason} if broken else {}


# Many of the checks fit classes that are separated.
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks([SingleIndexClassifier()], expected_failed_checks=broken_checks)
def test_scikit_learns_estimator_checks(estimator, check):
    check(estimator)


def test_degree_one_is_the_unpenalised_logit(data):
    logit = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(*data)
    ours = SingleIndexClassifier(degree=1).fit(*data)
    np.testing.assert_allclose(ours.predict_proba(data[0]), logit.predict_proba(data[0]), atol=1e-8)


def test_it_recovers_the_index_and_predicts_better_than_a_logit(data):
    model = SingleIndexClassifier().fit(*data)
    assert model.converged_ and model.degree_ >= 3
    assert model.degree_ == min(model.degree_errors_, key=model.degree_errors_.get)
    assert np.linalg.norm(model.coef_) == pytest.approx(1)
    assert (np.abs(model.coef_ - [0.8, -0.6]) < 3 * model.coef_std_errors_).all()
    ours, logit = (
        cross_val_score(SingleIndexClassifier(degree), *data, scoring="neg_log_loss").mean()
        for degree in (3, 1)
    )
    assert ours > logit


def test_it_is_the_model_that_a_study_reports(data):
    model = SingleIndexClassifier().fit(*data)
    table = estimate(draw("5b", 1500), "5b").diagnostics["index_coefficients"]
    assert [row["coefficient"] for row in table] == pytest.approx(model.coef_)
    assert [row["std_error"] for row in table] == pytest.approx(model.coef_std_errors_)


def test_units_and_label_names_change_nothing(data):
    x, y = data
    moved = x * [1e6, -1e-3] + 1000
    model = SingleIndexClassifier().fit(moved, y.map({0: "no", 1: "yes"}))
    expected = SingleIndexClassifier().fit(x, y).predict_proba(x)
    np.testing.assert_allclose(model.predict_proba(moved), expected, atol=1e-7)
    assert set(model.predict(moved)) == {"no", "yes"}


def test_copies_within_clusters_do_not_shrink_the_errors(data):
    rows = np.tile(np.arange(len(data[1])), 2)
    twice = SingleIndexClassifier(3).fit(data[0].iloc[rows], data[1].iloc[rows], clusters=rows)
    once = SingleIndexClassifier(3).fit(*data)
    np.testing.assert_allclose(twice.coef_std_errors_, once.coef_std_errors_, rtol=1e-6)


def test_separated_classes_are_reported(data):
    x, y = data
    rare = x.assign(rare=(y == 1) & (np.arange(len(y)) % 20 == 0))
    for covariates, labels in ((x, x["x1"] > 0), (rare, y)):
        with pytest.warns(ConvergenceWarning, match="separated"):
            model = SingleIndexClassifier().fit(covariates, labels)
        assert model.separated_ and not model.converged_


def test_a_search_that_runs_out_of_steps_is_reported(data, monkeypatch):
    allow_one_step(monkeypatch)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not SingleIndexClassifier(5).fit(*data).converged_


@pytest.mark.parametrize("degree", [0, 11, 2.5, True])
def test_a_bad_degree_is_refused(data, degree):
    with pytest.raises(InputError, match="degree is"):
        SingleIndexClassifier(degree).fit(*data)

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression

import effectflow
from effectflow import InputError, Nuisance, ScoreDesign
from tests.designs.own.studies import AUGMENTED, STUDY, partially_linear, prices, slope
from tests.docs import ROOT, blocks

DESIGN = partially_linear()


def estimate(frame, design=DESIGN, **changes):
    return effectflow.estimate(frame, design=design, **STUDY | changes)


def test_the_manuals_example_equals_doubleml():
    from doubleml import DoubleMLData, DoubleMLPLR

    page = {}
    for language, text in blocks(ROOT / "docs/own-design.md"):
        if language == "python":
            exec(text, page)
    assert page["result"].conf_low < -1.5 < page["result"].conf_high
    assert "one more unit of price on sales" in page["result"].summary()
    frame, learner = page["frame"], LinearRegression()
    ours = estimate(frame, page["partially_linear"], learner=learner, repeats=1, small_sample=False)
    folds = ours.rows()["fold"].to_numpy()
    data = DoubleMLData(frame, "sales", "price", ["x1", "x2", "x3"])
    theirs = DoubleMLPLR(data, learner, learner, draw_sample_splitting=False)
    splits = [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(1, 6)]
    theirs.set_sample_splitting(splits).fit()
    assert (ours.estimate, ours.std_error) == pytest.approx((*theirs.coef, *theirs.se), rel=1e-9)
    offers = frame.assign(price=frame.x3 > 0, sales=4 + (frame.x3 > 0) + frame.x2)
    lift = estimate(offers, page["relative"], covariates=["x2"])
    assert lift.estimate == pytest.approx(1 / (4 + frame.x2.mean()))


def test_without_covariates_it_is_the_textbook_estimate():
    frame = prices().assign(shop=np.arange(400) % 20, offer=np.arange(400) % 20 < 4)
    plain = {"covariates": [], "treatment": "offer", "cluster": "shop"}
    ours = estimate(frame, AUGMENTED, **plain)
    raw = (
        estimate(frame, "ate", **plain, folds=4).tidy().set_index("estimator").loc["raw_difference"]
    )
    assert (ours.estimate, ours.conf_low) == pytest.approx((raw.estimate, raw.conf_low))


def test_it_covers_with_few_uneven_clusters_and_fixed_effects():
    rng, shop, covered = np.random.default_rng(0), np.arange(300) % 15, []
    for _ in range(150):
        level, x = rng.normal(size=15)[shop], rng.normal(size=300)
        price = level + x + rng.normal(size=300) * np.where(shop < 4, 2, 0.5)
        sales = (2 + 0.3 * rng.normal(size=15)[shop]) * (price - level - x) + 2 * (level + x)
        sales += 3 * level + rng.normal(size=300)
        frame = pd.DataFrame({"sales": sales, "price": price, "x1": x, "shop": shop})
        found = estimate(frame, cluster="shop", covariates=["x1", "shop"], repeats=1)
        covered.append(found.conf_low < 2 < found.conf_high)
    assert 0.91 <= np.mean(covered) < 1


@given(st.integers(0, 99), st.floats(0.1, 10), st.floats(-50, 50))
def test_order_and_units_do_not_matter(seed, scale, shift):
    frame = prices(seed).assign(w=lambda f: 1 + f.half)
    other = frame.sample(frac=1, random_state=seed)
    other = other.assign(sales=scale * other.sales + shift, x1=shift - other.x1, w=scale * other.w)
    one, two = (estimate(f, weights="w", repeats=2) for f in (frame, other))
    assert (two.estimate, two.conf_low) == pytest.approx(
        (scale * one.estimate, scale * one.conf_low)
    )


def test_it_gets_the_shared_settings_and_loads_without_its_code(tmp_path):
    frame = prices(rows=2000).assign(sales=lambda f: f.sales + f.half * f.price)
    result = estimate(frame, by="half", planned_rows=4000, bootstrap=200)
    assert list(result.tidy().estimator) == ["partially_linear", "bootstrap", "sequential"]
    halves = [row["estimate"] for row in result.diagnostics["subgroups"]]
    assert halves == pytest.approx([2, 3], abs=0.15)
    result.save(tmp_path / "result.json")
    loaded = effectflow.load(tmp_path / "result.json")
    assert loaded.to_dict() == result.to_dict()
    assert loaded.to_dict()["settings"]["design"] == "partially_linear"
    assert "partially_linear" in loaded.to_html()


@pytest.mark.parametrize(
    ("change", "code"),
    [
        (lambda f: f.assign(offer=f.x1 + 0.2 * f.x2**2 > 0), "poor_overlap"),
        (lambda f: f.assign(sales=f.sales + 500 * (f.index == 3)), "influential_rows"),
        (lambda f: f.assign(sales=f.index < 3), "few_events"),
    ],
)
def test_it_gets_the_shared_checks(change, code):
    sound, found = (estimate(f, AUGMENTED, treatment="offer") for f in (prices(), change(prices())))
    assert not sound.warnings
    assert code in {warning.code for warning in found.warnings}


@pytest.mark.parametrize(
    ("score", "cause"),
    [
        (lambda rows, fitted: 1 / 0, r"ZeroDivisionError at line \d+ of test_own.py"),
        (lambda rows, fitted: rows["outcome"].mean(), "returned float64, not an Effect"),
        (lambda rows, fitted: rows.mean(np.log(rows["outcome"])), "not finite in"),
        (lambda rows, fitted: slope(rows, fitted) * np.inf, "is not finite"),
        (lambda rows, fitted: rows.mean(rows["treatmnet"]), "Did you mean 'treatment'"),
        (lambda rows, fitted: rows.mean(fitted["dose"][:5]), "one value for each"),
        (lambda rows, fitted: fitted["dose"] - slope(rows, fitted), "take the mean of an array"),
        (lambda rows, fitted: rows.mean(0 * fitted["dose"]), "same in every row"),
    ],
)
def test_a_faulty_score_is_named_with_its_cause(score, cause):
    with pytest.raises(InputError, match=f"design 'faulty'.*{cause}"):
        estimate(prices(), partially_linear(score, "faulty"))


@pytest.mark.parametrize(
    ("declared", "cause"),
    [
        ({"nuisances": {"m": Nuisance("dose")}}, "unknown role 'dose'"),
        ({"nuisances": {"m": Nuisance("outcome", within={"arm": 1})}}, "unknown role 'arm'"),
        ({"nuisances": {"m": Nuisance("outcome", kind="odds")}}, "kind 'odds'"),
        ({"nuisances": {"m": "outcome"}}, "must be like Nuisance"),
        ({"roles": ["cluster"]}, "'cluster' can't be a setting"),
        ({"score": None}, "must be a function"),
    ],
)
def test_a_faulty_declaration_is_refused_at_once(declared, cause):
    with pytest.raises(InputError, match=f"design 'faulty'.*{cause}"):
        ScoreDesign("faulty", **{"score": slope} | declared)


def test_a_score_cannot_change_the_data():
    def careless(rows, fitted):
        rows["outcome"][:] -= fitted["outcome"]
        return slope(rows, {**fitted, "outcome": 0})

    assert estimate(prices(), partially_linear(careless)).estimate == estimate(prices()).estimate

"""Few clusters, uneven weights, absorbed categories, rare events and series."""

import numpy as np
import pandas as pd
import pytest

from effectflow import InputError, estimate
from effectflow.analysis.pipeline import Analysis
from effectflow.analysis.runner import LocalRunner
from effectflow.scores.folds import assign_folds
from tests.cases import remarks_on_few_events
from tests.designs.rd_global import reference
from tests.designs.rd_global.studies import (
    QUICK,
    covers,
    draw,
    headline,
    model_doubts,
    prepared,
    run,
    verdicts,
)

WITH_SITE = {"covariates": ["x1", "x2", "x3", "site"], "categorical": ["site"]}


def length(row):
    return row.conf_high - row.conf_low


def test_independent_rows_keep_the_textbook_interval():
    frame = draw("clean", 900)
    one, other = (run("clean", frame, small_sample=on, **QUICK).tidy() for on in (True, False))
    pd.testing.assert_frame_equal(one, other)


@pytest.mark.parametrize("changes", [{"cluster": "few"}, {"weights": "w"}])
def test_few_clusters_and_uneven_weights_widen_both_rows(changes):
    frame = draw("clean", 900).assign(few=np.arange(900) % 12)
    frame["w"] = np.random.default_rng(0).lognormal(0, 1.5, 900)
    given = {**QUICK, "bootstrap": 100, **changes}
    on, off = (run("clean", frame, small_sample=on, **given) for on in (True, False))
    assert on.estimate == off.estimate and on.std_error >= off.std_error
    assert (length(on.tidy()) > 1.03 * length(off.tidy())).all()
    assert on.diagnostics["degrees_of_freedom"] < 300 and not off.diagnostics["degrees_of_freedom"]


def test_two_hundred_equal_clusters_cost_under_three_percent():
    frame = draw("clean", 2000).assign(site=np.arange(2000) % 200)
    on, off = (
        run("clean", frame, cluster="site", small_sample=on, **QUICK) for on in (True, False)
    )
    assert 1 < length(on) / length(off) < 1.03


@pytest.mark.parametrize("variance", ["constant", "local"])
def test_an_absorbed_category_matches_its_dummies(variance):
    frame = draw("site_effects", 1500)
    data, given = prepared(frame, cluster="site", variance=variance, **WITH_SITE)
    sample, record = data.sample, Analysis.of(data, given).estimate(LocalRunner())
    score, x, dummies = (
        sample.roles["score"],
        sample.covariates().matrix,
        np.eye(40)[sample.clusters],
    )
    q, z = (one - dummies @ reference.least_squares(dummies, one) for one in (score, x))
    [folds] = assign_folds(sample.clusters, 3, 1, 0)
    arguments = sample.outcome, score >= 0, np.hstack([x, dummies]), q, z, folds, 4
    expected = reference.fit(*arguments, local=variance == "local", clusters=sample.clusters)
    assert headline(record) == pytest.approx(expected, rel=1e-6 if variance == "constant" else 0.01)


@pytest.mark.parametrize("changes", [{}, {"expand": True, "effect": "varying"}])
def test_a_sites_level_changes_nothing(changes):
    frame = draw("site_effects", 1500)
    level = np.random.default_rng(0).normal(size=40)[frame.site]
    moved = frame.assign(y=frame.y + 50 * level, size=level)
    more = [*WITH_SITE["covariates"], "size"]
    before = run("site_effects", frame, bootstrap=20, **changes)
    after = run("site_effects", moved, covariates=more, bootstrap=20, **changes)
    assert abs(after.estimate - before.estimate) < before.std_error and covers(after)
    assert after.std_error == pytest.approx(before.std_error, rel=0.3) and not model_doubts(after)


def test_a_score_that_belongs_to_the_absorbed_site_is_refused():
    frame = draw("site_effects", 1500)
    with pytest.raises(InputError, match=r"'site'.*which side of the cutoff"):
        run("site_effects", frame.assign(score=frame.site - 20))


def test_a_site_in_the_scores_equation_alone_is_refused():
    with pytest.raises(InputError, match="can't be in 'score_covariates' alone"):
        run("site_effects", covariates=["x1"], score_covariates=["x1", "site"])


def test_a_side_without_events_is_counted_and_keeps_its_uncertainty():
    frame = draw("clean", 3000)
    treated = frame.score >= 2.5
    frame["y"] = ~treated & (np.random.default_rng(0).random(3000) < 0.01)
    on, off = (run("clean", frame, cutoff=2.5, small_sample=on, **QUICK) for on in (True, False))
    assert remarks_on_few_events(on) and on.conf_high > off.conf_high + on.std_error


def test_a_series_is_allowed_for_and_dates_give_the_same_result():
    frame = draw("daily_series")
    result, textbook = run("daily_series"), run("daily_series", small_sample=False)
    assert result.diagnostics["serial_correlation"]["allowed_for"]
    assert result.std_error > 1.3 * textbook.std_error and not model_doubts(result)
    assert verdicts(textbook)["serial_correlation"] == "doubt"
    dates = frame.assign(score=pd.Timestamp("2020-03-01") + pd.to_timedelta(frame.score, "D"))
    dated = run("daily_series", dates, cutoff="2020-03-01")
    assert headline(dated) == pytest.approx(headline(result))
    assert dated.diagnostics["placebo_cutoffs"][0]["cutoff"].startswith("2019-")
    varying = run("daily_series", dates, cutoff="2020-03-01", effect="varying", **QUICK)
    assert varying.diagnostics["effect_curve"][0]["score"] == "2020-03-01"


@pytest.mark.parametrize("changes", [{}, {"selection": "plugin"}])
def test_an_absorbed_category_can_be_the_only_covariate(changes):
    result = run("site_effects", covariates=["site"], **changes)
    assert covers(result) and verdicts(result)["weak_score_model"] == "fine"


@pytest.mark.parametrize("variance", ["constant", "local"])
def test_a_fold_without_events_is_no_refusal(variance):
    frame = draw("clean", 900).assign(y=np.arange(900) < 2)
    result = run("clean", frame, repeats=3, bootstrap=20, variance=variance)
    assert remarks_on_few_events(result) and covers(result, 0)


def test_one_split_covers_when_the_score_belongs_to_the_cluster():
    rng, site, covered = np.random.default_rng(1), np.arange(300) % 60, []
    study = {"design": "rd_global", "outcome": "y", "score": "s", "cutoff": 0, "cluster": "site"}
    for _ in range(60):
        z, rest, shock = rng.normal(size=(3, 60))[:, site]
        y = (z + rest >= 0) + z + 0.7 * rest + 0.5 * shock + rng.normal(size=300)
        frame = pd.DataFrame({"y": y, "s": z + rest, "z": z, "site": site})
        given = study | {"covariates": ["z"], "repeats": 1, "bootstrap": 0, "diagnostics": False}
        found = estimate(frame, **given)
        covered.append(found.conf_low < 1 < found.conf_high)
    assert np.mean(covered) >= 0.92
    assert found.estimate == estimate(frame, **given, small_sample=False).estimate

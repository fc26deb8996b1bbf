"""Few clusters, uneven weights and rare events."""

import numpy as np
import pytest
from pytest import approx

from tests.cases import remarks_on_few_events
from tests.designs.rd_local import plain
from tests.designs.rd_local.studies import COVARIATES, codes, draw, estimate, headline

TUNING = {"bandwidth": 0.5, "curvature": 0, "kernel": "uniform"}


def test_a_study_with_neither_clusters_nor_weights_is_unchanged():
    frame = draw().assign(w=3.0, event=lambda f: (f["y"] > 0.5).astype(int))
    for options in ({"covariates": COVARIATES}, {"weights": "w"}, {"outcome": "event"}):
        textbook = estimate(frame, small_sample=False, **options)
        assert headline(estimate(frame, **options)) == headline(textbook)


def test_clusters_get_bell_and_mccaffreys_error():
    frame = draw("twelve_sites", 600)
    near = frame[frame["x"].abs() <= 0.5]
    design, y = plain.polynomials(near["x"].to_numpy()), near["y"].to_numpy()
    solver = np.linalg.pinv(design)
    rest = np.eye(len(y)) - design @ solver
    sums = []
    for rows in near.groupby("site").indices.values():
        values, vectors = np.linalg.eigh(rest[np.ix_(rows, rows)])
        sums.append(solver[0, rows] @ (vectors / np.sqrt(values)) @ vectors.T @ (rest @ y)[rows])
    result = estimate(frame, cluster="site", **TUNING)
    assert result.std_error == approx(np.linalg.norm(sums))
    assert 5 < result.diagnostics["degrees_of_freedom"] < 11


@pytest.mark.parametrize("options", [TUNING, {"bandwidth": 0.5, "inference": "robust"}])
def test_uneven_weights_widen_the_interval_through_students_t(options):
    result, textbook = (
        estimate(draw("skewed_weights"), weights="w", small_sample=on, **options)
        for on in (True, False)
    )
    assert result.std_error == approx(textbook.std_error, rel=1e-6)
    assert result.conf_high > textbook.conf_high + 0.02 * textbook.std_error


def test_a_side_with_no_events_gets_a_wider_interval_and_a_remark():
    frame = draw("rare_outcome", 1000).assign(y=lambda f: f["y"] * (f["x"] >= 0))
    result, textbook = (estimate(frame, small_sample=on, **TUNING) for on in (True, False))
    assert result.conf_low < textbook.conf_low - 0.01
    assert remarks_on_few_events(result)


def test_the_clusters_own_effects_are_adjusted_for():
    frame = draw("twelve_sites")
    shifted = frame.assign(y=frame["y"] + 30 * (frame["site"] % 5))
    options = {"cluster": "site", "covariates": "site", "categorical": "site", **TUNING}
    result = estimate(shifted, **options)
    exact = headline(estimate(frame, selection="none", **options))
    assert headline(result) == approx(exact, rel=0.02)
    assert headline(estimate(shifted, absorb=False, **options)) == approx(exact)
    assert "fixed_effects" not in codes(result)


def test_the_effects_of_clusters_on_one_side_are_left_out_with_a_warning():
    frame = draw("clean").assign(site=lambda f: np.floor(30 * f["x"]))
    result = estimate(frame, cluster="site", covariates="site", categorical="site", **TUNING)
    assert headline(result) == approx(headline(estimate(frame, cluster="site", **TUNING)))
    assert "fixed_effects" in codes(result)

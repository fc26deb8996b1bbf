import numpy as np
import pandas as pd
import pytest

from effectflow import InputError
from effectflow.analysis.pipeline import Analysis, prepare
from effectflow.analysis.runner import LocalRunner
from effectflow.analysis.snapshots import snapshot_of
from effectflow.analysis.studies import parse_settings
from effectflow.designs.synthetic.matching import HEADLINE, Launch
from effectflow.designs.synthetic.placebos import fit_placebos
from effectflow.starting.draft import draft
from tests.designs.synthetic.studies import ROLES, START, codes, long, message, paths, run

FRAME = long(paths(), effect=2)


def test_rows_of_one_cell_are_averaged_and_counted():
    extra = FRAME.iloc[::7]
    split = [FRAME.drop(extra.index), extra.assign(y=extra.y + 2), extra.assign(y=extra.y - 1)]
    result = run(pd.concat([*split, split[-1]]))
    pd.testing.assert_frame_equal(result.tidy(), run(FRAME).tidy())
    assert result.diagnostics["extra_rows_averaged"] == 2 * len(extra)
    weighted = pd.concat([part.assign(w=w) for part, w in zip(split, (3, 1, 2), strict=True)])
    pd.testing.assert_frame_equal(run(weighted, weights="w").tidy(), result.tidy())


def test_a_control_with_gaps_is_left_out_and_named():
    gappy = FRAME.assign(y=FRAME.y.mask(FRAME.index == 45)).drop(index=70)
    result, expected = run(gappy), run(FRAME[~FRAME.id.isin(["u002", "u003"])])
    pd.testing.assert_frame_equal(result.tidy(), expected.tidy())
    assert result.n == expected.n
    assert "'u002', 'u003'" in message(result, "controls_left_out")


def test_starts_dates_words_and_the_unit_as_cluster_say_the_same():
    dates = pd.to_datetime(FRAME.t.astype(str))
    frame = FRAME.assign(day=dates, law=FRAME.d.map({0: "old", 1: "new"}))
    frame["start"] = FRAME.id.map({"u000": 2014, "u001": 2030})
    for changes in (
        {"treatment": None, "first_treated": "start"},
        {"treatment": "law", "treated_level": "new", "period": "day"},
        {"cluster": "id"},
    ):
        pd.testing.assert_frame_equal(run(frame, **changes).tidy(), run(FRAME).tidy())


@pytest.mark.parametrize(
    ("frame", "changes", "words"),
    [
        (FRAME.drop(index=3), {}, "gaps in 'u000' in 'id'.*2003"),
        (long(paths(), [2]), {}, "too few periods before 'd' starts for 'u000'"),
        (long(paths(), [0, START]), {}, "too few periods.*'u000' in"),
        (FRAME.assign(d=FRAME.d * (FRAME.t < 2018)), {}, "switches off.*'u000'"),
        (FRAME.assign(y=FRAME.y * (FRAME.t >= 2014)), {}, "'y' is 0 for every control before"),
        (long(paths(3)), {}, "2 are never treated. It takes 3"),
        (long(paths(4), [5, 6, 7, 8]), {}, "0 are never treated.*event_study"),
        (long(paths(9), [START] * 4), {"inference": "placebo"}, "remove 'inference'"),
        (FRAME, {"inference": "jackknife"}, "only one"),
        (FRAME, {"inference": "jackknife", "placebos": 50}, "Remove 'placebos'"),
        (FRAME.assign(s=2050), {"treatment": None, "first_treated": "s"}, "last period, 2019"),
        (FRAME.assign(s=FRAME.index % 9), {"cluster": "s"}, "'cluster' can't be used"),
        (FRAME, {"planned_rows": 900}, "'planned_rows' can't be used"),
    ],
)
def test_what_cannot_be_estimated_is_refused_by_name(frame, changes, words):
    with pytest.raises(InputError, match=words):
        run(frame, **changes)


def changed(unit, addition):
    outcomes = paths(40)
    outcomes[unit] += addition
    return run(long(outcomes, effect=2))


def test_each_check_is_quiet_on_a_sound_panel_and_finds_its_fault():
    time, sound = np.arange(20), changed(0, 0)
    assert not codes(sound)
    assert "poor_fit" in codes(changed(0, 4 * np.cos(2.5 * time)))
    assert "false_start" in codes(changed(0, 4 * (time >= START - 4)))
    assert "cohort's level" in message(changed(0, 30), "outside_donors")
    assert "cohort's trend" in message(changed(0, time), "outside_donors")
    heaviest = next(iter(sound.diagnostics["unit_weights"]))
    assert heaviest in message(changed(int(heaviest[1:]), 15 * (time >= START)), "heavy_donor")


def test_a_poor_fit_is_found_among_many_treated_units():
    outcomes = paths(40)
    assert "poor_fit" not in codes(run(long(outcomes, [START] * 20)))
    outcomes[:20] += 3 * np.cos(2.5 * np.arange(20))
    assert "poor_fit" in codes(run(long(outcomes, [START] * 20)))


def test_a_start_that_may_be_misread_is_a_doubt():
    frame = FRAME.assign(t=FRAME.t - 2010, start=4 * (FRAME.id == "u000"))
    assert "unclear_start" in codes(run(frame, treatment=None, first_treated="start"))


def test_paths_without_noise_give_the_effect_and_no_doubt():
    result = run(long((np.arange(25.0)[:, None] + 3) % 25 + np.sin(np.arange(20)), effect=2))
    assert (result.conf_low, result.conf_high) == pytest.approx((2, 2))
    assert not codes(result)


def test_init_guesses_no_cluster(tmp_path):
    frame = FRAME.assign(state=FRAME.index // 40).rename(columns={"id": "unit"})
    frame.to_csv(tmp_path / "data.csv", index=False)
    assert "cluster: state" in draft(tmp_path / "data.csv", tmp_path, "event_study")[0]
    assert "cluster:" not in draft(tmp_path / "data.csv", tmp_path, "synthetic")[0]


def test_a_handful_of_events_is_a_doubt():
    events = np.random.default_rng(0).random((25, 20)) < 0.05
    assert "few_events" in codes(run(long(1.0 * events)))


@pytest.mark.parametrize("treated", [1, 2])
def test_placebos_are_stages_whose_chunks_change_nothing(treated):
    launch = Launch(paths(), np.ones(25), np.full(treated, START))
    whole, tail = (fit_placebos(launch, HEADLINE, 20, 0, start, 20)[0] for start in (0, 12))
    np.testing.assert_array_equal(whole.gaps[12:], tail.gaps)
    settings = parse_settings(ROLES)
    data = prepare(LocalRunner(1), snapshot_of(long(paths(140), [START] * treated)), settings)
    names = [stage.name for stage in Analysis.of(data, settings).nuisance_stages()]
    assert sum("placebos" in name for name in names) == 2 * treated

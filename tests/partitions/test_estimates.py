import weakref

import numpy as np
import pandas as pd
import pytest

import effectflow
from effectflow import InputError, ScoreDesign
from effectflow.analysis.runner import LocalRunner
from effectflow.designs.scenarios import get_scenario
from effectflow.partitions import census, files, pilot, reading
from tests.designs.own.studies import AUGMENTED, partially_linear
from tests.partitions.lakes import ATE, codes, lake, numbers, partitioned, people

IV = ATE | {"design": "iv", "outcome": "y_iv", "treatment": "took", "instruments": "z"}
DOSE = ATE | {"design": "dose", "outcome": "sales", "treatment": "price"}
ARMS = ATE | {"outcome": "y_arms", "treatment": "arm", "control_level": "none"}
STUDIES = {
    "ate": ATE,
    "att, weighted, in towns": ATE | {"estimand": "att", "weights": "w", "cluster": "town"},
    "overlap, selected": ATE
    | {"estimand": "overlap", "where": {"year": [2020, 2021], "x1": {"below": 2}}},
    "arms": ARMS,
    "ratio": ATE | {"denominator": "visits", "cluster": "town"},
    "compliers": IV | {"cluster": "town"},
    "instrumented amount": DOSE
    | {"design": "iv", "instruments": "x1", "covariates": ["x2", "kind"]},
    "dose": DOSE | {"weights": "w"},
    "own slope": DOSE | {"design": partially_linear(), "cluster": "town"},
    "own contrast": ATE | {"design": AUGMENTED, "clip": 0.1},
}
FRAME = people()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return lake(tmp_path_factory.mktemp("lake"), FRAME, files=5, row_group_size=700)


@pytest.mark.parametrize("name", STUDIES)
def test_it_agrees_with_the_estimate_in_memory(folder, name):
    found = partitioned(folder, **STUDIES[name])
    whole = effectflow.estimate(FRAME, **STUDIES[name], repeats=1, diagnostics=False)
    assert abs(found.estimate - whole.estimate) < 0.5 * whole.std_error
    assert found.std_error == pytest.approx(whole.std_error, rel=0.06)
    assert found.tidy().std_error[1] == pytest.approx(found.std_error, rel=0.15)  # the bootstrap
    mine, theirs = (result._complete().data for result in (found, whole))
    for key in ("rows_read", "rows_used", "groups", "clusters"):
        assert getattr(mine, key) == getattr(theirs, key)
    assert found.n == whole.n and "read in partitions" in found.methods()


@pytest.mark.parametrize("cluster", [None, "town"])
@pytest.mark.parametrize("study", [ATE, ARMS, IV, DOSE, ATE | {"denominator": "visits"}])
def test_without_models_the_sums_give_the_exact_estimate(folder, study, cluster):
    study = study | {"covariates": [], "weights": "w", "cluster": cluster, "by": "kind"}
    found, whole = (
        run(data, **study, small_sample=False)
        for run, data in ((partitioned, folder), (effectflow.estimate, FRAME))
    )
    assert numbers(found)[0] == pytest.approx(numbers(whole)[0], rel=1e-6)
    for mine, theirs in zip(*(r.diagnostics["subgroups"] for r in (found, whole)), strict=True):
        for key in ("n", "estimate", "std_error"):
            assert mine[key] == pytest.approx(theirs[key], rel=1e-6)
    assert found.diagnostics["subgroup_p_value"] == pytest.approx(
        whole.diagnostics["subgroup_p_value"], rel=1e-4
    )


def test_an_experiment_gets_its_readout_and_its_report(folder, tmp_path):
    study = ARMS | {"known_propensity": {"none": 0.4, "a": 0.3, "b": 0.3}, "planned_rows": 9000}
    found, whole = partitioned(folder, **study), effectflow.estimate(FRAME, **study, repeats=1)
    assert "propensity_mismatch" in codes(found)
    for mine, theirs in zip(*(r.diagnostics["arms"] for r in (found, whole)), strict=True):
        assert mine["n"] == len(FRAME)
        for key in ("band_low", "sequential_high"):
            assert abs(mine[key] - theirs[key]) < 0.5 * theirs["std_error"]
        assert mine["lift"] == pytest.approx(theirs["lift"], rel=0.03)
    found.save(tmp_path / "report.html")
    found.save(tmp_path / "result.json")
    assert "read in partitions" in (tmp_path / "report.html").read_text()
    assert effectflow.load(tmp_path / "result.json").summary() == found.summary()


@pytest.mark.parametrize("changes", [{}, {"cluster": "town", "by": "year", "weights": "w"}])
def test_the_files_cuts_and_order_and_the_workers_change_nothing(tmp_path, monkeypatch, changes):
    monkeypatch.setattr(pilot, "PILOT_VALUES", 9000)
    study = ATE | {"covariates": ["x1", "x2", "kind", "year"]} | changes
    one = partitioned(lake(tmp_path / "one", FRAME, files=1), **study, workers=1)
    shuffled = FRAME.sample(frac=1, random_state=1)
    shuffled.to_parquet(tmp_path / "many", partition_cols=["kind", "year"], index=False)
    many = partitioned(tmp_path / "many", **study, workers=3)
    assert numbers(many) == pytest.approx(numbers(one), rel=1e-8)
    assert many.diagnostics["learning"][0] == pytest.approx(one.diagnostics["learning"][0])


def bent(rows, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(3, rows))
    both = np.tanh(x[1] * x[2])
    d = 1 * (0.5 * x[0] + 0.8 * both + rng.logistic(size=rows) > 0)
    y = d + x.sum(axis=0) + 2 * both + rng.normal(size=rows)
    return pd.DataFrame({"y": y, "d": d, "x0": x[0], "x1": x[1], "x2": x[2]})


def test_the_models_learn_from_all_the_rows_and_not_only_the_pilot(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "PARTITION_ROWS", (50_000, 50_000))
    noise = ScoreDesign(
        "noise",
        nuisances={"fit": effectflow.Nuisance("outcome", within={"treatment": 0})},
        roles=["treatment"],
        score=lambda rows, fitted: rows.mean(
            (rows["outcome"] - rows["treatment"] - fitted["fit"]) ** 2
        ),
    )
    study = ATE | {"covariates": "x*", "design": noise, "diagnostics": False}
    folder = lake(tmp_path, bent(150_000, 0))
    whole = partitioned(folder, **study).estimate
    monkeypatch.setattr(pilot, "PILOT_VALUES", 30_000)
    assert partitioned(folder, **study).estimate == pytest.approx(whole, abs=0.006)
    assert whole < 1.02  # the noise alone has a variance of 1


def test_products_of_every_pair_are_learned(tmp_path):
    scenario = get_scenario("ate.curved")
    frame, study = scenario.draw(30_000), {**scenario.settings, "diagnostics": False}
    found, whole = (
        partitioned(lake(tmp_path, frame), **study),
        effectflow.estimate(frame, **study, repeats=1),
    )
    assert abs(found.estimate - whole.estimate) < 0.5 * whole.std_error


def test_confounding_that_is_not_learned_is_warned_of(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6, 20_000))
    need = np.cos(1.5 * (x[0] - x[1])) + 0.6 * np.sign(x[2] * x[3] + 0.5 * x[4])
    d = 1 * (0.7 * need + rng.logistic(size=len(need)) > 0)
    frame = (
        pd.DataFrame(x.T).add_prefix("x").assign(d=d, y=d + 1.5 * need + rng.normal(size=len(d)))
    )
    study = ATE | {"covariates": "x*"}
    assert "still_learning" in codes(partitioned(lake(tmp_path, frame), **study))


def test_rows_that_repeat_are_shared_among_the_folds(tmp_path, monkeypatch):
    """By their hashes alone, each of these 16 different rows would lie in one fold."""
    monkeypatch.setattr(pilot, "PILOT_VALUES", 30_000)
    rng = np.random.default_rng(0)
    x1, x2 = rng.integers(2, size=(2, 30_000))
    d = 1 * (rng.random(len(x1)) < 0.2 + 0.5 * x1 * x2)
    y = 1 * (rng.random(len(x1)) < 0.2 + 0.1 * d + 0.4 * x1 * x2)
    frame, study = pd.DataFrame({"y": y, "d": d, "x1": x1, "x2": x2}), ATE | {"covariates": "x*"}
    found = partitioned(lake(tmp_path, frame), **study)
    cells = frame.groupby(["x1", "x2", "d"]).y.mean().unstack()
    exact = np.average(cells[1] - cells[0], weights=frame.groupby(["x1", "x2"]).size())
    assert abs(found.estimate - exact) < 0.2 * found.std_error < 0.002
    assert not codes(found)


def test_clusters_too_many_to_list_are_joined_at_random(tmp_path, monkeypatch):
    for module in (census, reading):
        monkeypatch.setattr(module, "MOST_VALUES", 1024)
    user = np.arange(len(FRAME)) % 2000
    frame = FRAME.assign(user=[f"u{code}" for code in user], d=user % 2, y=FRAME.y + user % 7)
    study = ATE | {"covariates": [], "cluster": "user"}
    found, whole = partitioned(lake(tmp_path, frame), **study), effectflow.estimate(frame, **study)
    assert found.estimate == pytest.approx(whole.estimate)
    assert found.std_error == pytest.approx(whole.std_error, rel=0.08)
    assert "joined at random into 1,024 groups" in found.methods()


def test_subgroups_are_adjusted_within_their_levels(tmp_path):
    frame = FRAME.assign(half=np.where(FRAME.d + FRAME.w > 1.7, "more", "fewer"))
    frame["y"] += 3 * (frame.half == "more")
    frame.loc[:9, "half"] = None
    found = partitioned(lake(tmp_path, frame), **ATE, by="half")
    assert found.diagnostics["rows_in_no_subgroup"] == 10 and found.n == len(frame)
    for row in (*found.diagnostics["subgroups"], found.tidy().iloc[0]):
        assert abs(row["estimate"] - 1) < 3 * row["std_error"]


def test_intervals_cover(tmp_path):
    errors = []
    for seed in range(20):
        folder = lake(tmp_path / str(seed), people(1500, seed), files=1)
        found = partitioned(folder, **ATE, diagnostics=False, bootstrap=0, folds=3)
        errors.append((found.estimate - 1) / found.std_error)
    assert abs(np.mean(errors)) < 0.67 and 0.55 < np.std(errors) < 1.45


def test_a_vast_mean_costs_no_digits(folder, tmp_path):
    study = ATE | {"covariates": []}
    moved = partitioned(lake(tmp_path, FRAME.assign(y=FRAME.y + 1e8)), **study)
    assert numbers(moved)[0, :2] == pytest.approx(
        numbers(partitioned(folder, **study))[0, :2], rel=1e-5
    )


@pytest.mark.parametrize(
    "score",
    [
        lambda rows, fitted: rows.mean(rows["outcome"] - rows["outcome"].mean() / 2),
        lambda rows, fitted: rows.mean((rows["outcome"] - rows.mean(rows["outcome"]).value) ** 2),
        lambda rows, fitted: rows.mean(rows["outcome"]) / rows["outcome"].std(),
    ],
)
def test_a_score_that_depends_on_the_batch_is_refused(folder, score):
    with pytest.raises(InputError, match=r"Take every average with rows\.mean"):
        partitioned(folder, design=ScoreDesign("batchwise", score=score), outcome="y")


def test_partial_sums_are_let_go_as_they_are_added():
    alive, most = weakref.WeakValueDictionary(), []

    def one(number):
        most.append(len(alive))
        return alive.setdefault(number, np.ones(1))

    runner, total = LocalRunner(2), files.summed("final", "ones", one, range(200))
    assert runner.run([total]) == runner.run([total]) == [200]
    assert len(most) == 200 and max(most) < 30

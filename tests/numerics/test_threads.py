"""A study leaves its host's process as it was, and follows the host's settings in every thread."""

import os
import signal
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context, get_config
from sklearn.ensemble import RandomForestRegressor, StackingRegressor
from sklearn.linear_model import LassoCV, LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_info, threadpool_limits

import effectflow
from effectflow.analysis.runner import LocalRunner
from effectflow.learners.estimators import fitted_clone
from effectflow.numerics import threads
from effectflow.reports.figures import svgs
from effectflow.schemas.charts import Chart, Layer
from effectflow.stages import Stage
from effectflow.workspace.keys import Keys

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(300, 4))
Y = X[:, 0] + RANDOM.normal(size=300)
WEIGHTS = np.where(X[:, 1] > 0, 9.0, 1.0)
FRAME = pd.DataFrame(X).add_prefix("x").assign(y=Y, d=np.arange(300) % 2)


def counts(*_):
    return {library["filepath"]: library["num_threads"] for library in threadpool_info()}


def estimate(workers=2):
    settings = {"outcome": "y", "treatment": "d", "covariates": "x*", "bootstrap": 0}
    return effectflow.estimate(FRAME, design="ate", workers=workers, **settings)


@pytest.fixture
def host():
    """The libraries' numbers of threads, in a process that allows them three."""
    estimate()

    def limit(limits):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpool_limits, limits, "blas").result()

    before = [library for library in threadpool_info() if library["user_api"] == "blas"]
    limit(3)
    yield counts()
    limit(before)


def test_stages_run_on_one_native_thread_and_the_host_gets_its_own_back(host):
    inside = LocalRunner(2).run([Stage("final", "", counts, i) for i in range(4)])
    assert {count for found in inside for count in found.values()} == {1}
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(estimate, [1, 2, 2, 1]))
        estimate(), estimate()
        assert counts() == host
    with threadpool_limits(2, "blas"):
        own = counts()
        estimate()
        assert counts() == own != host


def test_the_thread_that_leaves_last_need_not_be_the_first_to_come(host):
    first, second = threads.core_budget(), threads.core_budget()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        assert set(other.submit(counts).result().values()) == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert counts() == host


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_forked_during_a_study_has_the_hosts_threads_and_can_run_its_own(host):
    inside, expected = threading.Event(), estimate().estimate

    def hold():
        with threads.core_budget(), threads._lock:
            inside.set()
            threading.Event().wait(0.3)

    holder = threading.Thread(target=hold)
    holder.start()
    inside.wait()
    if (child := os.fork()) == 0:
        right = False
        try:
            signal.alarm(60)
            right = counts() == host and estimate().estimate == expected
        finally:
            os._exit(not right)
    holder.join()
    assert os.waitpid(child, 0)[1] == 0


def output_setting(*_):
    return threads.parallel_map(lambda _: get_config()["transform_output"], range(2))


def test_scikit_learns_settings_reach_every_thread_and_the_cache_key():
    stages = [Stage("final", "", output_setting, Ridge(i)) for i in range(4)]
    key = Keys().of(stages[0])
    with config_context(transform_output="pandas"):
        assert LocalRunner(2).run(stages) == [["pandas"] * 2] * 4
        assert Keys().of(stages[0]) != key
    assert LocalRunner(2).run(stages) == [["default"] * 2] * 4


@pytest.mark.parametrize(
    "learner",
    [
        LassoCV(cv=KFold(3, shuffle=True)),
        make_pipeline(StackingRegressor([("ridge", Ridge())], cv=KFold(3, shuffle=True))),
        GridSearchCV(Pipeline([("m", Ridge())]), {"m": [RandomForestRegressor(2)]}, cv=2),
    ],
)
def test_a_learners_randomness_follows_the_seed(learner):
    shown = repr(learner)
    a, b, c = (fitted_clone(learner, X, Y, np.ones(300), seed).predict(X) for seed in (0, 0, 1))
    assert (a == b).all() and (a != c).any() and repr(learner) == shown


@pytest.mark.parametrize("routing", [False, True])
def test_weights_reach_the_pipelines_in_a_stack(routing):
    def stack(wrap):
        return StackingRegressor([("a", wrap(LinearRegression()))], wrap(LinearRegression()), cv=2)

    def piped(model):
        return make_pipeline(StandardScaler(), make_pipeline(model))

    expected = fitted_clone(stack(lambda model: model), X, Y, WEIGHTS, 0).predict(X)
    with config_context(enable_metadata_routing=routing):
        found = fitted_clone(stack(piped), X, Y, WEIGHTS, 0).predict(X)
    np.testing.assert_allclose(found, expected)
    assert not np.allclose(found, fitted_clone(stack(piped), X, Y, np.ones(300), 0).predict(X))
    with pytest.raises(effectflow.InputError, match="takes no 'sample_weight'"):
        fitted_clone(stack(lambda _: piped(KNeighborsRegressor())), X, Y, WEIGHTS, 0)


def test_letters_that_the_font_lacks_are_drawn_without_a_warning_or_a_filter(monkeypatch):
    layer = Layer(kind="points", label="効果", x=[0, 1], y=[1, 2])
    chart = Chart(name="c", title="t", caption="", x_label="आय", y_label="収入", layers=(layer,))
    svgs([chart.model_copy(update={"x_label": "", "y_label": ""})])
    with warnings.catch_warnings(action="error"):
        monkeypatch.setattr(warnings, "filterwarnings", None)
        assert "収入" in svgs([chart])["c"]

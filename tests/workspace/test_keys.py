"""Values that behave differently never share a cache key."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import StackingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Lasso, Ridge, RidgeCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from effectflow.analysis.frames import frame_snapshot
from effectflow.stages import Stage
from effectflow.workspace.keys import Keys


def key(value):
    return Keys().of(Stage("nuisance", "", print, value))


def own_function(x):
    return x


class OwnRidge(Ridge):
    pass


def keyed():
    return [
        Ridge(),
        Ridge(alpha=2),
        Lasso(),
        RidgeCV(alphas=np.array([1.0, 2.0])),
        RidgeCV(alphas=np.array([1.0, 3.0])),
        RidgeCV(cv=KFold(3)),
        RidgeCV(cv=KFold(4)),
        make_pipeline(StandardScaler(), Ridge()),
        make_pipeline(StandardScaler().set_output(transform="pandas"), Ridge()),
        make_pipeline(FunctionTransformer(np.log1p), Ridge()),
        make_pipeline(FunctionTransformer(np.sqrt), Ridge()),
        make_pipeline(ColumnTransformer([("a", "passthrough", slice(0, 1))]), Ridge()),
        make_pipeline(ColumnTransformer([("a", "passthrough", slice(0, 2))]), Ridge()),
        StackingRegressor([("a", Ridge()), ("b", Lasso())]),
        StackingRegressor([("a", Ridge()), ("b", Lasso(alpha=2))]),
    ]


def test_a_librarys_learner_is_keyed_by_its_class_and_parameters():
    keys = list(map(key, keyed()))
    assert keys == list(map(key, keyed()))
    assert len(set(keys)) == len(keys)


@pytest.mark.parametrize(
    "learner",
    [
        OwnRidge(),
        make_pipeline(FunctionTransformer(own_function), Ridge()),
        make_pipeline(FunctionTransformer(lambda x: x), Ridge()),
        Ridge(random_state=np.random.RandomState(0)),
        FrozenEstimator(Ridge().fit([[0], [1]], [0, 1])),
    ],
)
def test_any_other_has_a_key_for_one_study_only(learner):
    stage, keys = Stage("nuisance", "", print, learner), Keys()
    assert keys.of(stage) == Keys(keys.tokens).of(stage) != key(learner)


def frames():
    words = ["1", "2", None]
    return [
        pd.DataFrame({"a": [1, 2, 3]}),
        pd.DataFrame({"b": [1, 2, 3]}),
        pd.DataFrame({"a": [1, 2, 4]}),
        pd.DataFrame({"a": [1, 2, 3]}).rename_axis("unit"),
        pd.DataFrame({"a": [1, 2, 3]}, pd.Index([3, 1, 2], name="unit")),
        pd.DataFrame({"a": words}, dtype="string"),
        pd.DataFrame({"a": ["1", "2", "None"]}, dtype=object),
        pd.DataFrame({"a": words}, dtype=object),
        pd.DataFrame({"a": [1, "2", None]}),
        pd.DataFrame({"a": pd.Categorical(words)}),
        pd.DataFrame({"a": pd.Categorical(words, ordered=True)}),
        pd.DataFrame({"a": pd.Categorical(words, ["2", "1"], ordered=True)}),
        pd.DataFrame({"a": pd.date_range("2024-01-01", periods=3)}),
        pd.DataFrame({"a": pd.date_range("2024-01-01", periods=3, tz="UTC")}),
        pd.DataFrame({"a": pd.period_range("2024Q1", periods=3, freq="Q")}),
        pl.DataFrame({"a": words}),
        pl.DataFrame({"a": ["1", "2", "3"]}),
    ]


def test_frames_are_keyed_by_their_content():
    digests = [frame_snapshot(frame).digest for frame in frames()]
    assert digests == [frame_snapshot(frame).digest for frame in frames()]
    assert len(set(digests)) == len(digests)


def test_a_frame_changed_later_leaves_its_snapshot_alone():
    snapshot = frame_snapshot(frame := frames()[0])
    frame.loc[0, "a"] = 9
    assert snapshot.content.a[0] == 1

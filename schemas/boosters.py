"""LightGBM and XGBoost as learners that a study file can name.

Only parameters that shape the model are taken, and only as plain values. So a study can't make the
library read or write a file, open a connection, or call code.
"""

import math
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

from effectflow.schemas.errors import listing, suggest

_SHARED = (
    "n_estimators learning_rate max_depth max_bin min_child_weight subsample colsample_bytree "
    "colsample_bynode reg_alpha reg_lambda max_delta_step random_state"
)
_OWN = {
    "lightgbm": "boosting_type num_leaves min_child_samples min_split_gain subsample_freq "
    "subsample_for_bin extra_trees path_smooth linear_tree linear_lambda num_iterations "
    "min_data_in_leaf min_sum_hessian_in_leaf min_gain_to_split feature_fraction "
    "feature_fraction_bynode bagging_fraction bagging_freq lambda_l1 lambda_l2",
    "xgboost": "booster tree_method grow_policy max_leaves gamma colsample_bylevel "
    "num_parallel_tree",
}
BOOSTERS = tuple(_OWN)


class Booster(dict[str, dict[str, Any]]):
    """A library's name with its parameters, in the form that a study file gives them."""

    @property
    def library(self) -> str:
        return next(iter(self))

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(repr(self))

    @classmethod
    def of(cls, value: str | Mapping[str, Any]) -> "Booster":
        """From `lightgbm`, or from `{lightgbm: {num_leaves: 15}}`."""
        given = {value: None} if isinstance(value, str) else value
        library = next(iter(given), None)
        if len(given) != 1 or library not in _OWN or not isinstance(given[library], Mapping | None):
            raise ValueError(
                f"give one of {listing(BOOSTERS)} with its parameters, such as "
                "{lightgbm: {num_leaves: 15}}"
            )
        if find_spec(library) is None:
            raise ValueError(f"{library} is not installed. Install it, or use the learner boosting")
        parameters, known = dict(given[library] or {}), f"{_SHARED} {_OWN[library]}".split()
        for name, item in parameters.items():
            if name not in known:
                hint = suggest(str(name), known) or f" It takes {listing(known, len(known))}."
                raise ValueError(f"a study can't set {library}'s {name!r}.{hint}")
            number = isinstance(item, int | float) and math.isfinite(item)
            if not (number or (isinstance(item, str) and item.isidentifier())):
                raise ValueError(f"{library}'s {name!r} must be a number, a word, or true or false")
        return cls({library: dict(sorted(parameters.items()))})

"""The setting that names a model for a conditional mean or a probability."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import PlainValidator

from effectflow.schemas.boosters import BOOSTERS, Booster
from effectflow.schemas.errors import listing, suggest

LEARNERS = ("linear", "lasso", "forest", "boosting", "fixed_stack")


def learner_or(*names: str) -> PlainValidator:
    """A validator for a learner, or for one of a design's own names.

    Use it as `Annotated[Any, learner_or("auto")]`.
    """
    known = (*names, *LEARNERS, *BOOSTERS)

    def validate(value: Any) -> Any:
        if isinstance(value, type):
            raise ValueError(f"give an instance, such as {value.__name__}(), not the class")
        if isinstance(value, Mapping) or (isinstance(value, str) and value in BOOSTERS):
            return Booster.of(value)
        if value in known if isinstance(value, str) else _is_estimator(value):
            return value
        hint = suggest(value, known) if isinstance(value, str) else ""
        raise ValueError(
            f"choose one of {listing(known)} or, from Python, a scikit-learn estimator with "
            f"'fit' and 'predict'.{hint}"
        )

    return PlainValidator(validate)


def _is_estimator(value: Any) -> bool:
    """An ensemble may show its `predict` only once it is fitted, so its class is asked too."""
    methods = ("fit", "predict", "get_params")
    return all(hasattr(value, name) or hasattr(type(value), name) for name in methods) and (
        not hasattr(value, "steps") or _is_estimator(value.steps[-1][1])
    )


def learner_name(learner: Any) -> str:
    """A learner's name, or an estimator's class, for messages."""
    if isinstance(learner, Booster):
        return learner.library
    return learner if isinstance(learner, str) else type(learner).__name__


Learner = Annotated[Any, learner_or()]

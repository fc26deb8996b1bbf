"""What decides the behaviour of a user's learner, where that can be known.

Code is known only by its library's version. A class or function of the user's own can change
under the same name, along with anything that it calls or reads, so it has no sound key.
"""

import sys
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from effectflow.numerics.threads import learner_config

# scikit-learn's `clone` carries these over, besides the parameters.
_CLONED = ("_sklearn_output_config", "_metadata_request")


class NoKeyError(TypeError):
    """A value that can't be told apart from every value that behaves differently."""


def is_learner(value: Any) -> bool:
    """Whether a value is a scikit-learn estimator, or follows its conventions."""
    return hasattr(value, "get_params") and not isinstance(value, type)


@cache
def _distributions() -> dict[str, list[str]]:
    return dict(metadata.packages_distributions())


@cache
def _release(package: str) -> str:
    """The version of an installed library. One that is installed from a folder can be edited."""
    if package == "effectflow" or package in sys.stdlib_module_names:
        return ""
    module = sys.modules.get(package)
    folders = set(Path(getattr(module, "__file__", None) or "").parts)
    if not folders & {"site-packages", "dist-packages"}:
        raise NoKeyError(package)
    if package in ("sklearn", "numpy", "scipy"):  # every key has their versions
        return ""
    if not (names := _distributions().get(package)):
        raise NoKeyError(package)
    return " ".join(metadata.version(name) for name in sorted(names))


def code_name(code: Any) -> str:
    """A library's class or function, by its name and the library's version."""
    module, name = getattr(code, "__module__", None), getattr(code, "__qualname__", "")
    if type(code).__name__ == "ufunc":
        name = code.__name__
        module = next((m for m in ("numpy", "scipy.special") if _found(m, name) is code), None)
    if module is None or _found(module, name) is not code:
        raise NoKeyError(name)
    return f"{module}.{name} {_release(module.partition('.')[0])}"


def _found(module: str, name: str) -> Any:
    found: Any = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    return found


def learner_parts(value: Any) -> tuple[Any, ...]:
    """The class and the state that a fresh copy of a learner, or of a part of one, starts with."""
    name = code_name(type(value))
    if not is_learner(value):
        if not name.startswith("sklearn.") or not hasattr(value, "__dict__"):
            raise NoKeyError(name)
        return name, vars(value)  # such as a splitter, or a selector of columns
    owners = [kind for kind in type(value).__mro__ if "__sklearn_clone__" in vars(kind)]
    if owners and owners[0].__module__ != "sklearn.base":  # it may keep what it has learned
        raise NoKeyError(name)
    cloned = [str(getattr(value, key, "")) for key in _CLONED]
    return name, value.get_params(deep=False), cloned, repr(learner_config())

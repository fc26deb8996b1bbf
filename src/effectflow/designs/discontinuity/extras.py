"""Calling the optional libraries `rdrobust` and `rddensity`, without disturbing the process."""

import threading
import warnings
from importlib import import_module
from importlib.util import find_spec
from types import FunctionType
from typing import Any

import numpy as np

INSTALL = "Install effectflow[robust]: in a clone, run pip install '.[robust]'"

_importing = threading.Lock()


def installed(library: str) -> bool:
    """Whether a library can be imported. It isn't loaded."""
    return find_spec(library) is not None


def call(library: str, name: str, *arguments: Any, **keywords: Any) -> Any:
    """Call one of a library's functions, and drop what it prints.

    They print notes that no argument turns off, which would spoil `--json`. Standard output belongs
    to the whole process, so we call a copy of the function whose `print` does nothing.
    """
    function = getattr(_imported(library), name)
    if isinstance(function, FunctionType):
        names = function.__globals__ | {"print": lambda *_, **__: None}
        copy = FunctionType(
            function.__code__, names, name, function.__defaults__, function.__closure__
        )
        copy.__kwdefaults__, function = function.__kwdefaults__, copy
    with np.errstate(all="ignore"):
        return function(*arguments, **keywords)


def _imported(library: str) -> Any:
    """Importing `rddensity` tells Python to ignore every future and deprecation warning. Those
    filters would hide the host's own warnings, so they are taken out again."""
    blanket = [("ignore", None, kind, None, 0) for kind in (FutureWarning, DeprecationWarning)]
    with _importing:
        filters: Any = warnings.filters
        before = list(filters)
        module = import_module(library)
        if filters != before:
            filters[:] = [item for item in filters if item not in before + blanket] + before
    return module

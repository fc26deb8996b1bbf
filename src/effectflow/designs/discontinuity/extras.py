"""Calling the optional libraries `rdrobust` and `rddensity`."""

import io
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from importlib.util import find_spec

import numpy as np

INSTALL = "Install effectflow[robust]: in a clone, run pip install '.[robust]'"

_lock = threading.RLock()


def installed(library: str) -> bool:
    """Whether a library can be imported. It isn't loaded."""
    return find_spec(library) is not None


@contextmanager
def quiet() -> Iterator[None]:
    """Silence a library's prints and warnings.

    Both switches belong to the process, so threads take turns and each restores what it found.
    """
    with (
        _lock,
        warnings.catch_warnings(),
        redirect_stdout(io.StringIO()),
        np.errstate(all="ignore"),
    ):
        warnings.simplefilter("ignore")
        yield

"""What compiled loops share. Importing this loads numba, so import it only on use."""

from collections.abc import Callable
from math import prod
from typing import Any

import numba
import numpy as np

from effectflow.schemas.arrays import Floats


def aligned(*shape: int) -> Floats:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    room = np.zeros(prod(shape) + 8)
    start = -room.ctypes.data % 64 // 8
    return room[start : start + prod(shape)].reshape(shape)


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile without reference counts, which would cost more than the short loops."""
    options |= {"fastmath": True, "error_model": "numpy", "_nrt": False}
    return numba.njit(**options)(function)


def inner(function: Callable[..., Any]) -> Any:
    """A loop that only other compiled loops call."""
    return _compiled(function, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def entry(function: Callable[..., Any]) -> Any:
    """A loop that Python calls. It frees the GIL, and is cached on disk."""
    try:
        return _compiled(function, nogil=True, cache=True, no_cfunc_wrapper=True)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return _compiled(function, nogil=True, no_cfunc_wrapper=True)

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


_OPTIONS: dict[str, Any] = {"fastmath": True, "error_model": "numpy"}


def inner(function: Callable[..., Any]) -> Any:
    """A loop that only other compiled loops call."""
    return numba.njit(**_OPTIONS)(function)


def entry(function: Callable[..., Any]) -> Any:
    """A loop that Python calls. It frees the GIL, and is cached on disk."""
    try:
        return numba.njit(nogil=True, cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return numba.njit(nogil=True, **_OPTIONS)(function)

"""Values as strict JSON holds them."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel

from effectflow.schemas.naming import Worded


def plain(value: Any) -> Any:
    """Turn arrays, models and mappings into lists and dicts, and NaN and infinity into None.

    Any other object, such as a scikit-learn estimator, becomes its description.
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Worded):
        return str(value)
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, BaseModel):
        value = dict(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return description(value)


def description(value: Any) -> str:
    """An object on one line, without its arrays, which may hold rows, or its address in memory."""
    if len(getattr(value, "shape", ())) > 0:
        return f"an array of shape {value.shape}"
    text = re.sub(r"array\(\[.*?\)", "array(...)", str(value), flags=re.DOTALL)
    return " ".join(re.sub(r" at 0x[0-9a-fA-F]+", "", text).split())

"""Cache keys.

A stage's key covers its function, its arguments' content, the keys of the stages that it reads,
all of effectflow's code, and the numerical libraries' versions.
"""

import weakref
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass
from functools import cache, partial
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
from pydantic import BaseModel

from effectflow.analysis.pipeline import versions
from effectflow.stages import Stage, Unkeyed
from effectflow.workspace.learner_keys import NoKeyError, code_name, is_learner, learner_parts


@cache
def code_digest() -> str:
    """A digest of the package's source and of the libraries' versions."""
    digest = sha256(repr(sorted(versions().items())).encode())
    for package in ("effectflow", "effectflow.schemas"):
        root = Path(import_module(package).__path__[0])
        for path in sorted(root.rglob("*.py")):
            digest.update(path.relative_to(root).as_posix().encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()


@dataclass(frozen=True)
class Opaque:
    """A learner, or a design of the user's own, that has no sound key."""

    learner: Any


Leaf = str | np.ndarray | Stage[Any] | Opaque


def leaves(value: Any, foreign: bool = False) -> Iterator[Leaf]:
    """A value as an unambiguous run of texts, arrays and stages. An unknown type is an error,
    because a key that missed part of a value could serve a stale result.

    `foreign` marks the inside of a learner, where code is not effectflow's own.
    """
    if isinstance(value, np.ndarray) and value.dtype.hasobject:
        yield from leaves(("objects", value.shape, *value.flat), foreign)
    elif isinstance(value, np.ndarray) and foreign:
        yield value.copy()  # the user may change it in place
    elif isinstance(value, np.ndarray | Stage):
        yield value
    elif value is None or isinstance(value, int | float | str | bytes | np.generic | range | slice):
        yield repr(value)
    elif isinstance(value, tuple | list):
        yield f"[{len(value)}"
        for item in value:
            yield from leaves(item, foreign)
    elif isinstance(value, Unkeyed):
        yield Opaque(value)
    elif is_learner(value) and not foreign:
        try:
            yield from list(leaves(learner_parts(value), foreign=True))
        except (NoKeyError, AttributeError, RecursionError):
            yield Opaque(value)
    else:
        yield from leaves(_parts(value, foreign), foreign)


def _parts(value: Any, foreign: bool) -> Any:
    if isinstance(value, Mapping) and not is_learner(value):
        return "mapping", *value.items()
    if isinstance(value, frozenset | set):
        return "set", *sorted(value, key=repr)
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if foreign:
        named = hasattr(value, "__name__") and callable(value)
        return ("code", code_name(value)) if named else learner_parts(value)
    if isinstance(value, BaseModel):
        return type(value), dict(value), value.model_fields_set
    if is_dataclass(value) and not isinstance(value, type):
        return type(value), *(getattr(value, f.name) for f in fields(value) if f.compare)
    if callable(value) and "<" not in getattr(value, "__qualname__", "<"):
        return "code", value.__module__, value.__qualname__
    if hasattr(value, "isoformat"):
        return "time", repr(value)
    raise TypeError(f"A stage's argument of type {type(value).__name__} has no cache key.")


class Keys:
    """Computes keys, and hashes each array only once.

    A learner with no sound key gets a random token, so that no other run finds what it fitted.
    `tokens` carries those from one step of a study to the next.
    """

    def __init__(self, tokens: Iterable[tuple[Any, str]] = ()) -> None:
        self.tokens = list(tokens)
        self._stages: dict[Stage[Any], str] = {}

    def of(self, stage: Stage[Any]) -> str:
        if stage not in self._stages:
            digest = sha256(code_digest().encode())
            for leaf in leaves((stage.function, stage.arguments)):
                digest.update(self._text(leaf).encode() + b"\0")
            self._stages[stage] = digest.hexdigest()[:40]
        return self._stages[stage]

    def _text(self, leaf: Leaf) -> str:
        if isinstance(leaf, str):
            return leaf
        if isinstance(leaf, Stage):
            return f"<{self.of(leaf)}>"
        if isinstance(leaf, np.ndarray):
            return _array_digest(leaf)
        if all(learner is not leaf.learner for learner, _ in self.tokens):
            self.tokens.append((leaf.learner, uuid4().hex))
        return next(token for learner, token in self.tokens if learner is leaf.learner)


# Stages never write to their arguments, so an array's digest holds for as long as it lives.
_digests: dict[int, str] = {}


def _array_digest(array: np.ndarray) -> str:
    if id(array) not in _digests:
        content = sha256(np.ascontiguousarray(array.T).reshape(-1).view(np.uint8).data)
        weakref.finalize(array, _digests.pop, id(array), None).atexit = False
        _digests[id(array)] = f"<{array.dtype.str}{array.shape}{content.hexdigest()}>"
    return _digests[id(array)]

"""Compiled functions and their last results, kept while their model lives and does not change."""

import hashlib
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm

Value = TypeVar("Value")

pytensor_lock = threading.RLock()
"""This is held to build or call a PyTensor function, since neither is thread-safe."""
_entries: WeakKeyDictionary[pm.Model, tuple[list[Any], dict[Hashable, Any]]] = WeakKeyDictionary()


def cached(model: pm.Model, key: Hashable, build: Callable[[], Value]) -> Value:
    """Give what `build` returned for this model and key.

    Data are shared variables, which the functions read at each call, so ``pm.set_data`` needs no
    rebuilding. A new variable, transform or potential does, and so does a change of `check_bounds`.
    """
    parts = [*dict.fromkeys(model.basic_RVs), *model.potentials, model.check_bounds]
    parts += [*model.rvs_to_values.values(), *model.rvs_to_transforms.values()]
    with pytensor_lock:
        known, values = _entries.get(model, ([], {}))
        if list(map(id, known)) != list(map(id, parts)):
            values = {}
            _entries[model] = parts, values
        if key not in values:
            values[key] = build()
        result: Value = values[key]
        return result


MOST_KEPT_BYTES = 2**26
"""A result is kept only if its inputs are no larger than this, so that it holds little memory."""


def last_result(
    model: pm.Model, use: str, inputs: Sequence[Any], compute: Callable[[], Value]
) -> Value:
    """Give the last result for this `use` if its `inputs` were the same, and else compute it."""
    key = _digest(inputs)
    if key is None:
        return compute()
    results: dict[str, tuple[bytes, Value]] = cached(model, "results", dict)
    last = results.get(use)
    if last is None or last[0] != key:
        last = (key, compute())
        results[use] = last
    return last[1]


def _digest(inputs: Sequence[Any]) -> bytes | None:
    """Hash arrays in memory, and plain values. Give None if there is anything else, or too much."""
    digest = hashlib.sha256()
    size = 0
    for value in inputs:
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "fiub":
            size += value.nbytes
            if size > MOST_KEPT_BYTES:
                return None
            digest.update(f"{value.dtype}{value.shape}".encode())
            digest.update(np.ascontiguousarray(value).data)
        elif isinstance(value, str | int):
            digest.update(repr(value).encode() + b";")
        else:
            return None
    return digest.digest()

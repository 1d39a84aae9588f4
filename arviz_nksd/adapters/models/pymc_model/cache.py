"""Compiled functions, kept for as long as their model lives and does not change."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import pymc as pm

Value = TypeVar("Value")

pytensor_lock = threading.RLock()
"""Held to build or call a PyTensor function: neither is thread-safe."""
_entries: WeakKeyDictionary[pm.Model, tuple[list[Any], dict[Hashable, Any]]] = WeakKeyDictionary()


def cached(model: pm.Model, key: Hashable, build: Callable[[], Value]) -> Value:
    """Give what `build` returned for this model and key.

    Data are shared variables, which the functions read at each call, so ``pm.set_data`` needs no
    rebuilding. A new variable, transform or potential does.
    """
    parts = [*dict.fromkeys(model.basic_RVs), *model.potentials]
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

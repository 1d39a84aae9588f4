"""Taking the place of ``pm.sample`` for a while, in one thread.

Bambi, pymc-marketing and CausalPy prepare a model, call ``pm.sample``, and finish the trace. None
of them has a hook for another sampler, so the function itself is replaced.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import update_wrapper
from typing import Any

import pymc as pm

from arviz_nksd.adapters.models.sampling import Handler, Sample

_replacing = threading.Lock()
"""This is held to change ``pm.sample``."""


class _ThisThread(threading.local):
    is_handling = False
    """Whether a handler is at work, whose own calls must pass every interceptor untouched."""


_this_thread = _ThisThread()


class _Interceptor:
    """Stands in the place of ``pm.sample``, with its name, docstring and signature."""

    def __init__(self, replaced: Sample, handler: Handler) -> None:
        update_wrapper(self, replaced)
        self.replaced = replaced
        self.handler = handler
        self.thread: int | None = threading.get_ident()
        """The thread whose calls are handled. It is None once the block has ended."""

    def __call__(self, *draws: int, **keywords: Any) -> Any:
        is_valid = len(draws) + ("draws" in keywords) <= 1  # PyMC words the error for any other.
        if self.thread != threading.get_ident() or _this_thread.is_handling or not is_valid:
            return self.replaced(*draws, **keywords)
        if draws:
            [keywords["draws"]] = draws
        _this_thread.is_handling = True
        try:
            return self.handler(self.replaced, keywords)
        finally:
            _this_thread.is_handling = False


@contextmanager
def intercepting(handler: Handler) -> Iterator[None]:
    """Send this thread's calls of ``pm.sample`` to a handler, until the block ends."""
    with _replacing:
        interceptor = _Interceptor(pm.sample, handler)
        pm.sample = interceptor
    try:
        yield
    finally:
        with _replacing:
            interceptor.thread = None
            # Another thread's block, or another library's wrapper, may lie on top. That stays, and
            # this interceptor passes every call on until it can be removed.
            while isinstance(pm.sample, _Interceptor) and pm.sample.thread is None:
                pm.sample = pm.sample.replaced

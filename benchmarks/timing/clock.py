"""Timing by ratios within one run, since a shared machine's speed drifts."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

SETTLE_SECONDS = 0.2
"""BLAS threads spin for a while after a call, which would slow whatever is timed next."""


def seconds(function: Callable[[], Any]) -> float:
    """Time one call."""
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def race(*functions: Callable[[], Any], rounds: int = 7) -> list[float]:
    """Call each function once to warm it, then in turns, and give the median times."""
    times = []
    for _ in range(1 + rounds):
        times.append([])
        for function in functions:
            time.sleep(SETTLE_SECONDS)
            times[-1].append(seconds(function))
    return np.median(times[1:], axis=0).tolist()


def show(time: float) -> str:
    """Format a time."""
    return f"{time:.2f} s" if time >= 1 else f"{1000 * time:.3g} ms"

"""Timing by ratios within one run, since a shared machine's speed drifts. Memory needs Linux."""

import multiprocessing
import re
import resource
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

SETTLE_SECONDS = 0.2
"""BLAS threads spin for a while after a call, which would slow whatever is timed next."""
ONE_CORE = {"NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
"""The environment of a process whose CPU time is measured. Idle threads would add to that."""


def seconds(function: Callable[[], Any]) -> float:
    """Time one call."""
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def cpu_seconds(function: Callable[[], Any]) -> float:
    """Give the CPU time of one call, with that of the processes that it runs."""

    def spent() -> float:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    start = spent()
    function()
    return spent() - start


def resident(field: str) -> int:
    """Read a memory figure of this process, in bytes."""
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def in_a_process(method: str, function: Callable[[], Any]) -> Any:
    """Give what `function` returns in a process that is started by "fork" or "spawn"."""
    context = multiprocessing.get_context(method)
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_send, args=(function, sender))
    process.start()
    sender.close()
    result = receiver.recv()
    process.join()
    return result


def _send(function: Callable[[], Any], sender: Any) -> None:
    sender.send(function())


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

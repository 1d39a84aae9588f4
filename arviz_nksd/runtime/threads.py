"""Threads over pieces of work, with BLAS held to one thread each."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ContextDecorator, ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import numba
import scipy.linalg  # noqa: F401  (loads the BLAS that Numba calls, so that it can be limited)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _is_serial() -> bool:
    return all((library.num_threads or 1) == 1 for library in _blas().lib_controllers)


class _Holds(threading.local):
    """What each of a thread's nested uses has to undo."""

    def __init__(self) -> None:
        self.stack: list[ExitStack] = []


class _SerialBlas(ContextDecorator):
    """Hold BLAS to one thread, unless it is held already.

    A limit may be the thread's own or the whole process's. In the second case threadpoolctl lets
    only the thread that set it change it, until that thread leaves the limit's ``with`` block. So
    each limit is set and lifted by one thread, in such a block.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holds = _Holds()

    def __enter__(self) -> None:
        hold = ExitStack()
        with self._lock:
            if not _is_serial():
                hold.enter_context(_blas().limit(limits=1))
                if not _is_serial():  # Another thread is in control, and will restore its own.
                    hold.close()
        self._holds.stack.append(hold)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holds.stack.pop().close()


serial_blas = _SerialBlas()


def thread_count() -> int:
    """Return the cores that this process may use, or ``NUMBA_NUM_THREADS`` if that is set."""
    return int(numba.config.NUMBA_NUM_THREADS)


@contextmanager
def threaded_map(
    function: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[Iterator[Result]]:
    """Give results in order, with few in flight: memory stays bounded and Ctrl-C is prompt."""
    threads = thread_count()
    pool = ThreadPoolExecutor(threads, thread_name_prefix="arviz_nksd")

    def results() -> Iterator[Result]:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    with serial_blas:
        try:
            yield results()
        finally:
            pool.shutdown(cancel_futures=True)

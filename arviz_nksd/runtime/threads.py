"""Threads over pieces of work, with BLAS limited to one thread in each."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ContextDecorator, ExitStack, contextmanager
from functools import cache
from queue import SimpleQueue
from typing import Any, TypeVar

import numba
import scipy.linalg  # noqa: F401  (loads the BLAS that Numba calls, so that it can be limited)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
_Reply = SimpleQueue[tuple[Any, BaseException | None]]
"""Gets one task's result, or what it raised."""


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _is_serial() -> bool:
    return all((library.num_threads or 1) == 1 for library in _blas().lib_controllers)


class _OpenLimits(threading.local):
    """The limit to lift at the end of each of a thread's nested ``with serial_blas`` blocks."""

    def __init__(self) -> None:
        self.stack: list[ExitStack] = []


class _SerialBlas(ContextDecorator):
    """Limit BLAS to one thread, unless it is limited already.

    A limit may be the thread's own or the whole process's. In the second case threadpoolctl lets
    only the thread that set it change it, until that thread leaves the limit's ``with`` block. So
    each limit is set and lifted by one thread, in such a block.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._limits = _OpenLimits()

    def __enter__(self) -> None:
        limit = ExitStack()
        with self._lock:
            if not _is_serial():
                limit.enter_context(_blas().limit(limits=1))
                if not _is_serial():  # Another thread is in control, and will restore its own.
                    limit.close()
        self._limits.stack.append(limit)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._limits.stack.pop().close()


serial_blas = _SerialBlas()


def thread_count() -> int:
    """Return the cores that this process may use, or ``NUMBA_NUM_THREADS`` if that is set."""
    return int(numba.config.NUMBA_NUM_THREADS)


class _Workers:
    """Threads that apply one function.

    They talk through `SimpleQueue` alone. The locks of `concurrent.futures` are written in Python,
    and a Ctrl-C in the middle of one breaks it.
    """

    def __init__(self, function: Callable[[Any], Any], most_threads: int) -> None:
        self._function = function
        self._most_threads = most_threads
        self._stopping = False
        self._tasks: SimpleQueue[tuple[Any, _Reply] | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []

    def submit(self, item: Any) -> _Reply:
        """Queue a task, and start another thread if there is room for one."""
        reply: _Reply = SimpleQueue()
        self._tasks.put((item, reply))
        if len(self._threads) < self._most_threads:
            self._threads.append(threading.Thread(target=self._work, name=__name__, daemon=True))
            self._threads[-1].start()
        return reply

    def stop(self) -> None:
        """Drop the tasks that have not begun, and wait for the others."""
        self._stopping = True
        for _ in self._threads:
            self._tasks.put(None)
        for thread in self._threads:
            if thread.is_alive():
                thread.join()

    def _work(self) -> None:
        while True:
            task = self._tasks.get()
            if task is None or self._stopping:
                return
            item, reply = task
            try:
                reply.put((self._function(item), None))
            except BaseException as error:
                reply.put((None, error))


def _wait_for(reply: _Reply) -> Any:
    result, error = reply.get()
    if error is not None:
        raise error
    return result


@contextmanager
def threaded_map(
    function: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[Iterator[Result]]:
    """Give results in order, with few in flight: memory stays bounded and Ctrl-C is prompt."""
    threads = thread_count()
    workers = _Workers(function, threads)

    def results() -> Iterator[Result]:
        pending: deque[_Reply] = deque()
        for item in items:
            pending.append(workers.submit(item))
            if len(pending) > 2 * threads:
                yield _wait_for(pending.popleft())
        while pending:
            yield _wait_for(pending.popleft())

    with serial_blas:
        try:
            yield results() if threads > 1 else map(function, items)
        finally:
            workers.stop()

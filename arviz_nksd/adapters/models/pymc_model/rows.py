"""A compiled PyTensor function of a vector, applied to many rows.

Under PyTensor's Numba backend the loop over rows is compiled too, and runs on all cores. Other
backends hold the GIL and keep their working memory in the function, so they are called row by row.
"""

import inspect
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numba
import numpy as np

from arviz_nksd.adapters.models.pymc_model.cache import pytensor_lock
from arviz_nksd.core.draws.sweep import even_edges
from arviz_nksd.runtime.arrays import Floats, Ints
from arviz_nksd.runtime.jit import jit
from arviz_nksd.runtime.threads import thread_count, threaded_map

UNDEFINED = (ArithmeticError, IndexError, ValueError)
"""These are raised where a density cannot be computed. PyMC's samplers take it to be zero there."""
LEAST_SECONDS = 0.001
"""The least work that is worth handing to a thread."""
MOST_SECONDS = 0.1
"""The most work in one compiled call, which Ctrl-C cannot interrupt."""
Note = Callable[[Exception], None] | None


class RowFunction:
    """Maps each row to a number and a vector, side by side. It may be called from any thread."""

    def __init__(self, function: Any) -> None:
        self.function = function
        self.runs_user_code = runs_user_code(function)
        self.loops_in_compiled_code = not self.runs_user_code and _can_loop(function)
        self._seconds_a_row: float | None = None
        self._loops: dict[tuple[Any, ...], Any] = {}
        """The compiled loop for each way of storing the data. Numba takes long to tell it."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_loops": {}}

    def __call__(self, points: Floats, out: Floats, note: Note = None) -> None:
        """Fill the rows of `out`, except those at which the function is undefined.

        With `note`, any exception of an Op of the user's leaves its row alone too, and is noted.
        """
        if not self.loops_in_compiled_code:  # It gets a copy, since an Op may change its input.
            self._row_by_row(points.astype(float, "C"), out, note if self.runs_user_code else None)
        elif len(out):
            self._in_batches(np.require(points, float, ["C", "ALIGNED", "WRITEABLE"]), out)

    def _row_by_row(self, points: Floats, out: Floats, note: Note) -> None:
        with pytensor_lock, np.errstate(all="ignore"):
            for row, point in enumerate(points):
                try:
                    out[row, 0], out[row, 1:] = self.function(point)
                except Exception as error:
                    if note is not None:
                        note(error)
                    elif not isinstance(error, UNDEFINED):
                        raise

    def _in_batches(self, points: Floats, out: Floats) -> None:
        """Share the rows among threads. Timing only decides who computes a row, never its value."""
        with pytensor_lock:
            data = tuple(stored.storage[0] for stored in self.function.input_storage[1:])
            compiled = self.function.vm.jit_fn
            storage = tuple((array.dtype, array.flags.num) for array in data)
            if storage not in self._loops:
                self._loops[storage] = _loop_for(compiled, points, data)
            loop = partial(self._loops[storage], compiled, points, data)

        def fill(rows: slice) -> None:
            began = time.perf_counter()
            place = np.array([rows.start])
            while place[0] < rows.stop:
                try:
                    loop(out, place, rows.stop)
                except UNDEFINED:
                    place += 1
            self._seconds_a_row = (time.perf_counter() - began) / (rows.stop - rows.start)

        if self._seconds_a_row is None:
            fill(slice(0, 1))
        seconds = len(out) * (self._seconds_a_row or 0)
        threads = thread_count()
        if seconds < 2 * LEAST_SECONDS:
            fill(slice(0, len(out)))
            return
        # Give each thread a part that is worth its while, and cut up any that would take too long.
        parts = max(min(threads, seconds // LEAST_SECONDS), seconds // MOST_SECONDS)
        spans = pairwise(even_edges(len(out), min(int(parts), len(out))).tolist())
        with threaded_map(fill, (slice(*span) for span in spans)) as done:
            list(done)


def _can_loop(function: Any) -> bool:
    """Tell whether Numba compiled the function, and on plain arrays."""
    compiled = getattr(function.vm, "jit_fn", None)
    if not isinstance(compiled, numba.core.dispatcher.Dispatcher):
        return False
    if compiled.targetoptions.get("no_cfunc_wrapper"):  # An older PyTensor: it cannot be passed.
        return False
    data = [stored.storage[0] for stored in function.input_storage[1:]]
    return all(type(value) is np.ndarray for value in data)


def runs_user_code(function: Any) -> bool:
    """Tell whether a PyTensor function has an Op of the user's, which may raise or hide state."""
    return any(map(_is_the_users, _ops(function.maker.fgraph)))


def _ops(graph: Any) -> Iterator[Any]:
    for node in graph.apply_nodes:
        op = getattr(node.op, "core_op", node.op)
        yield from (op, getattr(op, "scalar_op", op))
        if hasattr(op, "fgraph"):
            yield from _ops(op.fgraph)


def _is_the_users(op: Any) -> bool:
    library = type(op).__module__.partition(".")[0]
    return library not in ("pytensor", "pymc") or type(op).__name__ in ("FromFunctionOp", "JAXOp")


def _loop_for(compiled: Any, points: Floats, data: tuple[Floats, ...]) -> Any:
    """Compile the function for these arguments, and give a loop that calls it by its address."""
    types = tuple(map(compiled.typeof_pyval, (points[0], *data)))
    # A function that PyTensor can cache takes *args, which Numba passes as one tuple.
    packed = bool(compiled.py_func.__code__.co_flags & inspect.CO_VARARGS)
    arguments = (numba.types.StarArgTuple(types),) if packed else types
    if arguments not in compiled.overloads:
        compiled.compile(arguments)
    return _typed_loop(compiled.overloads[arguments].signature, types, packed)


@cache
def _typed_loop(signature: Any, arguments: tuple[Any, ...], packed: bool) -> Any:
    """Compile a loop once for all models with the same types, so that it is cached on disk."""
    types = numba.types
    point, *data = arguments
    loop: Any = jit(_loop_packed if packed else _loop)
    inputs = types.FunctionType(signature), point.copy(ndim=2)
    outputs = types.float64[:, ::1], types.int64[::1]
    loop.compile((*inputs, types.Tuple(data), *outputs, types.int64))
    loop.disable_compile()
    return loop


def _loop(function: Any, points: Floats, data: Any, out: Floats, place: Ints, stop: int) -> None:
    """Fill the rows from ``place[0]`` to `stop`. If one raises, `place` says which."""
    for row in range(place[0], stop):
        number, vector = function(points[row], *data)
        out[row, 0] = number.item()
        for column, value in enumerate(vector):
            out[row, 1 + column] = value
        place[0] += 1


def _loop_packed(
    function: Any, points: Floats, data: Any, out: Floats, place: Ints, stop: int
) -> None:
    for row in range(place[0], stop):
        arguments = (points[row],) + data  # noqa: RUF005  (Numba cannot unpack here)
        number, vector = function(arguments)
        out[row, 0] = number.item()
        for column, value in enumerate(vector):
            out[row, 1 + column] = value
        place[0] += 1

"""Runs a model's compiled functions on a few draws at a time."""

import pickle
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from arviz_nksd.adapters.pymc_model.cache import pytensor_lock
from arviz_nksd.core.sample import Status
from arviz_nksd.core.types import Floats, Ints

SPOT_CHECK_EVERY = 32
PRECISION_LOST_AT = 15
"""An unconstrained value this large may have been rounded on its way from a bound."""
ROUND_TRIP_TOLERANCE = 1e-3


class Column(NamedTuple):
    """How a free variable reaches the scorer."""

    shape: tuple[int, ...]
    """Of one draw, as it is stored."""
    transformed: bool
    """Whether the stored values still need their transform."""
    spare: int | None
    """Which array holds the unconstrained values that the sampler stored too, if any."""


@dataclass(frozen=True)
class Scorer:
    """Maps one array for each free variable to rows of (unconstrained draw, score, status)."""

    density: Any
    transform: tuple[Any, bool] | None
    columns: tuple[Column, ...]
    dim: int
    """Tested coordinates. They come first; the rest are held fixed."""
    gradient: int | None
    """Which array holds the gradients that the sampler stored, if any."""

    def __call__(self, arrays: list[Floats]) -> Floats:
        """Score draws shaped (draw, element)."""
        values, status = self.unconstrain(arrays)
        rows = np.flatnonzero(np.isfinite(values).all(axis=1) & (status == Status.OK))
        scores = np.full((len(values), self.dim), np.nan)
        stored = None if self.gradient is None else arrays[self.gradient][rows]
        if stored is not None and self._agrees(values[rows], stored):
            scores[rows] = stored
        else:
            results = self.evaluate(values[rows])
            scores[rows] = results[:, 2:]
            status[rows[~np.isfinite(results[:, 2:]).all(axis=1)]] = Status.NO_GRADIENT
            status[rows[~(results[:, 0] > -np.inf)]] = Status.OUTSIDE_SUPPORT
        return np.column_stack([values[:, : self.dim], scores, status])

    def evaluate(self, values: Floats) -> Floats:
        """Give rows of (log density, the model's own log density, gradient)."""
        types = [variable.dtype for variable in self.density.maker.fgraph.inputs[:2]]
        parts = [values[:, : self.dim].astype(types[0])]
        if values.shape[1] > self.dim:
            parts.append(values[:, self.dim :].astype(types[1]))
        results = np.full((len(values), 2 + self.dim), np.nan)
        with pytensor_lock, np.errstate(all="ignore"):
            for row, inputs in enumerate(zip(*parts, strict=True)):
                try:
                    results[row] = self.density(*inputs)
                except (np.linalg.LinAlgError, ZeroDivisionError):
                    results[row, :2] = -np.inf  # As PyMC's samplers take it.
        return results

    def unconstrain(self, arrays: list[Floats]) -> tuple[Floats, Ints]:
        """Give all free variables, unconstrained and side by side, and each draw's status."""
        stored = [np.asarray(array, dtype=float) for array in arrays[: len(self.columns)]]
        status = np.zeros(len(stored[0]), dtype=np.int8)
        if self.transform is None:
            return np.hstack(stored), status
        present = np.all([np.isfinite(array).all(axis=1) for array in stored], axis=0)
        parts = []
        with np.errstate(all="ignore"):
            outputs = self._transformed(stored)
            for column, x, value, back in zip(
                self.columns, stored, outputs[::2], outputs[1::2], strict=True
            ):
                if column.transformed:
                    spare = None if column.spare is None else arrays[column.spare]
                    value, own = _mend(x, value, back, spare)
                    status = np.where(present & (status == Status.OK), own, status)
                parts.append(value if column.transformed else x)
        return np.hstack(parts), status

    def _transformed(self, stored: list[Floats]) -> list[Floats]:
        assert self.transform is not None
        function, vectorised = self.transform
        count = len(stored[0])
        inputs = [
            array.reshape(count, *column.shape).astype(variable.dtype)
            for array, column, variable in zip(
                stored, self.columns, function.maker.fgraph.inputs, strict=False
            )
        ]
        with pytensor_lock:
            if vectorised:
                outputs = function(*inputs)
            else:
                draws = [function(*(array[row, ...] for array in inputs)) for row in range(count)]
                outputs = list(zip(*draws, strict=True))
        return [np.asarray(output, dtype=float).reshape(count, -1) for output in outputs]

    def _agrees(self, values: Floats, stored: Floats) -> bool:
        """Tell whether stored gradients are this model's at these draws, by a spot check."""
        if not (len(values) and np.isfinite(stored).all()):
            return False
        own = self.evaluate(values[::SPOT_CHECK_EVERY])[:, 2:]
        return bool(
            (abs(own - stored[::SPOT_CHECK_EVERY]) <= 1e-6 * abs(stored).mean(axis=0)).all()
        )


def _mend(x: Floats, value: Floats, back: Floats, spare: Floats | None) -> tuple[Floats, Ints]:
    """Take the sampler's own unconstrained values for draws at a bound, and judge the others.

    Elsewhere the constrained values count, since those are what the user will work with.
    """
    finite = np.isfinite(value).all(axis=1)
    at_bound = ~finite & (np.isinf(value).any(axis=1) | (x.min(axis=1) == 0))
    reach = ROUND_TRIP_TOLERANCE * abs(x).max(axis=1, keepdims=True) + 1e-6
    outside = ~at_bound & ~(finite & ~(abs(back - x) > reach).any(axis=1))
    if spare is not None:
        rounded = (abs(value) > PRECISION_LOST_AT) & (abs(value - spare) < 1)
        value = np.where(at_bound[:, None] | rounded, spare, value)
        at_bound[:] = False
    value = np.where(outside[:, None], np.nan, value)
    return value, np.select([outside, at_bound], [Status.OUTSIDE_SUPPORT, Status.ON_BOUND])


class PortableScorer:
    """A scorer frozen with the model's present data, and rebuilt once in each Dask worker."""

    def __init__(self, scorer: Scorer) -> None:
        with pytensor_lock:
            self._pickled = cloudpickle.dumps(scorer)

    def __call__(self, arrays: list[Floats]) -> Floats:
        """Score draws shaped (draw, element)."""
        with pytensor_lock:
            scorer = _revive(self._pickled)
        return scorer(arrays)


@lru_cache(maxsize=2)
def _revive(pickled: bytes) -> Scorer:
    scorer: Scorer = pickle.loads(pickled)
    return scorer

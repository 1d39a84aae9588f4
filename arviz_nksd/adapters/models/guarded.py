"""Models that run the user's own code, which may fail at any point that it is asked about."""

import pickle
import threading
from abc import abstractmethod
from collections.abc import Callable
from functools import lru_cache
from uuid import uuid4

import cloudpickle
import numpy as np

from arviz_nksd.adapters.models.interface import Model, Unconstrained
from arviz_nksd.core.draws.sample import Evaluation
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError


class GuardedModel(Model):
    """Takes a failure for zero density, and explains it when it happens at a draw."""

    subject: str
    """What a message calls the user's code."""
    batched: bool = True
    """Whether `compute` gains from many points at once. If not, it gets one at a time."""

    @abstractmethod
    def compute(self, points: Floats) -> Evaluation:
        """Run the user's code on at least one point. It may raise, or give NaN."""

    def evaluate(self, points: Floats) -> Evaluation:
        """Compute the density, with zero wherever that fails."""
        return self.evaluate_noting(points, lambda error: None)

    def evaluate_noting(self, points: Floats, note: Callable[[Exception], None]) -> Evaluation:
        """Compute the density, and halve a batch that raises until the bad points are alone."""
        count = len(points)
        log_density = np.full(count, -np.inf)
        gradient = np.zeros((count, self.dim))
        step = max(count, 1) if self.batched else 1
        pending = [(start, start + step) for start in reversed(range(0, count, step))]
        with np.errstate(all="ignore"):
            while pending:
                start, stop = pending.pop()
                try:
                    log_density[start:stop], gradient[start:stop] = self.compute(points[start:stop])
                except Exception as error:
                    if stop - start > 1:
                        middle = (start + stop) // 2
                        pending += [(middle, stop), (start, middle)]
                    else:
                        note(error)
        failed = ~np.isfinite(log_density)
        log_density[failed] = -np.inf
        gradient[failed] = 0
        return Evaluation(log_density, gradient)

    def explain_failure(self, point: Floats) -> None:
        """Refuse an exception, or a log density that is NaN or plus infinity."""
        try:
            with np.errstate(all="ignore"):
                [log_density] = self.compute(point[None]).log_density
        except Exception as error:
            raise failure(self.subject, error) from error
        if not log_density < np.inf:
            raise NKSDError(
                f"{self.subject} gave a log density of {'inf' if log_density > 0 else 'NaN'}. "
                "It must be finite, or -inf outside the support."
            )

    def portable(self) -> Model:
        """Freeze the code with the data that it refers to."""
        return freeze(self)


def failure(subject: str, error: Exception) -> NKSDError:
    """Word an exception from the user's code."""
    if isinstance(error, NKSDError):
        return NKSDError(str(error))
    first_line = str(error).strip().partition("\n")[0].rstrip(".")
    return NKSDError(f"{subject} raised {type(error).__name__}: {first_line}.")


_reviving = threading.Lock()


def freeze(model: Model) -> Model:
    """Copy a model. One that does not pickle is given back, and serves Dask's threads only."""
    try:
        return _Frozen(model, cloudpickle.dumps(model))
    except Exception:  # Each kind of object refuses in its own way.
        return model


class _Frozen(Model):
    """A model as bytes, which each Dask worker turns into a model once."""

    def __init__(self, model: Model, pickled: bytes) -> None:
        self.variables = model.variables
        self.fixed = model.fixed
        self._pickled = pickled
        self.without_gradient = model.without_gradient
        self.epsilon = model.epsilon
        # Equal bytes need not be the same model: a function that can be imported pickles as its
        # name, and JAX compiles in the values that its globals have at the time.
        self._token = uuid4().hex

    @property
    def _model(self) -> Model:
        with _reviving:
            return _revive(self._token, self._pickled)

    def evaluate(self, points: Floats) -> Evaluation:
        return self._model.evaluate(points)

    def explain_failure(self, point: Floats) -> None:
        self._model.explain_failure(point)

    def unconstrain(self, arrays: list[Floats]) -> Unconstrained:
        return self._model.unconstrain(arrays)

    def constrain(self, points: Floats) -> dict[str, Floats]:
        return self._model.constrain(points)


@lru_cache(maxsize=2)
def _revive(token: str, pickled: bytes) -> Model:
    model: Model = pickle.loads(pickled)
    return model

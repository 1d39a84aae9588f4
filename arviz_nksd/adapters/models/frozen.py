"""A model as bytes, to be sent to Dask's workers."""

import pickle
import threading
from collections.abc import Callable
from functools import lru_cache
from uuid import uuid4

import cloudpickle

from arviz_nksd.adapters.models.interface import Model, Unconstrained
from arviz_nksd.core.draws.sample import Evaluation
from arviz_nksd.runtime.arrays import Floats

Unpickle = Callable[[bytes], Model]

_unpickling = threading.Lock()


class FrozenModel(Model):
    """A copy of a model with its present data, which later changes to that model leave alone.

    Each process unpickles it once, and not for each chunk. Even for a small PyMC model that takes
    30 to 100 ms, and JAX must compile its functions again.
    """

    def __init__(self, model: Model, unpickle: Unpickle = pickle.loads) -> None:
        self.variables = model.variables
        self.fixed = model.fixed
        self.without_gradient = model.without_gradient
        self.epsilon = model.epsilon
        self._pickled = cloudpickle.dumps(model)
        self._unpickle = unpickle
        # Equal bytes need not be the same model: a function that can be imported pickles as its
        # name, and JAX compiles in the values that its globals have at the time.
        self._token = uuid4().hex

    @property
    def _model(self) -> Model:
        with _unpickling:
            return _unpickle_once(self._token, self._pickled, self._unpickle)

    def evaluate(self, points: Floats) -> Evaluation:
        """Evaluate the copy."""
        return self._model.evaluate(points)

    def explain_failure(self, point: Floats) -> None:
        """Let the copy explain a failure."""
        self._model.explain_failure(point)

    def unconstrain(self, arrays: list[Floats]) -> Unconstrained:
        """Apply the copy's transforms."""
        return self._model.unconstrain(arrays)

    def constrain(self, points: Floats) -> dict[str, Floats]:
        """Undo the copy's transforms."""
        return self._model.constrain(points)


@lru_cache(maxsize=2)
def _unpickle_once(token: str, pickled: bytes, unpickle: Unpickle) -> Model:
    return unpickle(pickled)

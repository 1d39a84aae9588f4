"""A model as bytes, which each Dask worker turns into a model once."""

import pickle
import threading
from functools import lru_cache

import cloudpickle

from arviz_nksd.adapters.models.interface import Model, Unconstrained
from arviz_nksd.core.draws.density import Evaluation
from arviz_nksd.runtime.types import Floats

_reviving = threading.Lock()


def freeze(model: Model) -> Model:
    """Copy a model. One that does not pickle is given back, and serves Dask's threads only."""
    try:
        return _Frozen(model, cloudpickle.dumps(model))
    except Exception:  # Each kind of object refuses in its own way.
        return model


class _Frozen(Model):
    def __init__(self, model: Model, pickled: bytes) -> None:
        self.variables, self.held, self._pickled = model.variables, model.held, pickled
        self.without_gradient, self.epsilon = model.without_gradient, model.epsilon

    @property
    def _model(self) -> Model:
        with _reviving:
            return _revive(self._pickled)

    def evaluate(self, points: Floats) -> Evaluation:
        return self._model.evaluate(points)

    def require_sound(self, point: Floats) -> None:
        self._model.require_sound(point)

    def unconstrain(self, arrays: list[Floats]) -> Unconstrained:
        return self._model.unconstrain(arrays)

    def constrain(self, points: Floats) -> dict[str, Floats]:
        return self._model.constrain(points)


@lru_cache(maxsize=2)
def _revive(pickled: bytes) -> Model:
    model: Model = pickle.loads(pickled)
    return model

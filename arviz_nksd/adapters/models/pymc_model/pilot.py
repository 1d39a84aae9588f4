"""What a first run says of a PyMC model's variables, and of the centred effects behind them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import replace_vars_in_graphs

from arviz_nksd.adapters.models.interface import Model
from arviz_nksd.adapters.models.pymc_model import graphs
from arviz_nksd.adapters.models.pymc_model.effects import Centring, LeftAlone, is_learned
from arviz_nksd.runtime.arrays import Floats, Ints

SAME_SCORE = 1e-4
"""Two scores count as one if they differ by at most this share of their largest value."""


@dataclass(frozen=True)
class Pilot:
    """Some draws of a model as it was sampled. `old` is that model, compiled."""

    old: Model
    model: pm.Model
    points: Floats

    @cached_property
    def values(self) -> dict[str, Floats]:
        """The draws of every variable."""
        return self.old.constrain(self.points)

    def at_draws(self, *expressions: Any) -> list[Floats]:
        """Evaluate expressions of the free variables, with a leading axis for the draws."""
        inputs = {rv: rv.type() for rv in self.model.free_RVs}
        observed = {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        outputs = [pt.as_tensor(expression).copy() for expression in expressions]
        outputs = replace_vars_in_graphs(outputs, inputs | observed)
        is_plain = all(isinstance(value, pt.TensorVariable) for value in inputs)
        function = graphs.interpret(
            [*inputs.values()], outputs, graphs.AS_IT_IS if is_plain else "FAST_COMPILE"
        )
        return graphs.BatchFunction(function, False)([self.values[rv.name] for rv in inputs])

    def scores_without(self, names: Sequence[str], points: Floats) -> Floats:
        """Give the gradient of the density less the priors of some variables."""
        weights = np.tile([float(v.name in names) for v in self.old.variables], (len(points), 1))
        parts = self.old.structure()
        assert parts is not None
        return self.old.evaluate(points).gradient - parts.priors(points, weights).gradient

    @cached_property
    def likelihood_scores(self) -> Floats:
        """The gradient of the likelihood at each draw."""
        return self.scores_without([v.name for v in self.old.variables], self.points)

    def matching(self, score: Floats, transform: str) -> tuple[str, int] | None:
        """Find the element that has this `transform`, and this likelihood score at every draw."""
        for name in (v.name for v in self.old.variables if v.transform == transform):
            scores = self.likelihood_scores[:, self.old.columns[name]]
            is_same = abs(scores - score[:, None]).max(axis=0) < SAME_SCORE * abs(score).max()
            if is_same.any() and not is_learned(self.model, *self.model[name].owner.inputs):
                return name, int(is_same.argmax())
        return None


def spread_over(values: Floats, shape: tuple[int, ...]) -> Floats:
    """Broadcast each draw to the shape of an effect, or leave the effect alone if it is larger."""
    padded = values.reshape(len(values), *[1] * (len(shape) - values.ndim), *values.shape[1:])
    try:
        return np.broadcast_to(padded, shape)
    except ValueError:
        raise LeftAlone("its scale or its mean has another shape") from None


class CentredView(NamedTuple):
    """A variable as it was sampled, seen as the deviations of its centred effect."""

    pilot: Pilot
    name: str
    sampled: Floats
    """The variable's unconstrained draws, with a row for each group."""
    matrices: Floats
    """What multiplies each row of `width` elements at each draw: (draw, row, width, width)."""
    is_transposed: bool

    @classmethod
    def of(cls, pilot: Pilot, name: str, how: Centring) -> "CentredView":
        """Evaluate the factor of a centring, or raise `LeftAlone` if it cannot be one."""
        x = pilot.old.split(pilot.points)[name].swapaxes(1, 1 + how.is_transposed)
        [factor] = pilot.at_draws(1.0 if how.factor is None else how.factor)
        if not how.is_matrix:
            return cls(
                pilot, name, x, spread_over(factor, x.shape).reshape(len(x), -1, 1, 1), False
            )
        is_triangle = factor.shape[1:] == x.shape[2:] * 2 and not np.triu(factor, 1).any()
        if not (is_triangle and (np.einsum("nii->ni", factor) > 0).all()):
            raise LeftAlone
        return cls(pilot, name, x, factor[:, None], how.is_transposed)

    def _in_rows(self, values: Floats) -> Floats:
        return values.reshape(len(values), -1, self.matrices.shape[-1], 1)

    @property
    def deviations(self) -> Floats:
        """The draws of the effect, less any offset."""
        return (self.matrices @ self._in_rows(self.sampled)).reshape(self.sampled.shape)

    @property
    def summed_scores(self) -> Floats:
        """The likelihood score that an intercept would have: (column, draw)."""
        scores = self._of_effect(self.pilot.likelihood_scores, np.arange(len(self.sampled)))
        return np.asarray(scores.sum(axis=(1, 3)).T)

    def _of_effect(self, scores: Floats, at: Ints) -> Floats:
        """Turn the scores of the model at some draws into those of the effect, in rows."""
        shape = self.sampled.swapaxes(1, 1 + self.is_transposed).shape[1:]
        own = scores[:, self.pilot.old.columns[self.name]].reshape(len(at), *shape)
        own = own.swapaxes(1, 1 + self.is_transposed)
        return np.linalg.solve(self.matrices[at].swapaxes(2, 3), self._in_rows(own))

    def gradient(self, at: Ints, shifts: Floats) -> Floats:
        """Give the score of the effect, less its prior's, once it is shifted from some draws."""
        steps = np.linalg.solve(self.matrices[at], self._in_rows(shifts))
        steps = steps.reshape(self.sampled[at].shape).swapaxes(1, 1 + self.is_transposed)
        points = self.pilot.points[at]
        points[:, self.pilot.old.columns[self.name]] += steps.reshape(len(at), -1)
        scores = self.pilot.scores_without([self.name], points)
        return self._of_effect(scores, at).reshape(len(at), -1)

"""What a first run says of a PyMC model's effects."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import replace_vars_in_graphs
from scipy import sparse

from arviz_nksd.adapters.models.interface import Model
from arviz_nksd.adapters.models.pymc_model import graphs
from arviz_nksd.adapters.models.pymc_model.effects import Effect, Prior, Uses, parents
from arviz_nksd.adapters.models.pymc_model.variables import free_variables
from arviz_nksd.core.geometry.bases import lagged
from arviz_nksd.core.geometry.curvature import Frame, Term, block_diagonal
from arviz_nksd.runtime.arrays import Floats

LEAST_FACTOR = 1e-18
"""A smaller factor is taken to be this. One may underflow, as a Gaussian process's does."""
SAME_SCORE = 1e-3
"""Two scores count as one if they differ by at most this share of their largest value."""


class Drawn(NamedTuple):
    """An effect at the pilot's draws. Each array has a leading axis for those."""

    effect: Effect
    sampled: Floats
    """Its unconstrained values. Correlated effects have a row for each group."""
    factor: Floats
    mean: Floats
    spread: Floats
    lags: list[Floats]
    """This and the two before it are the parameters of its prior."""

    @property
    def name(self) -> str:
        """The name of its variable."""
        return str(self.effect.rv.name)

    @property
    def has_rows(self) -> bool:
        """Whether it has a covariance for the elements of each row."""
        prior = self.effect.prior
        return self.effect.is_matrix or bool(prior and prior.kind == "multivariate normal")

    @property
    def sds(self) -> Floats:
        """The sd that the prior gives each element or innovation, once it has its factor."""
        if self.effect.is_matrix:
            return np.asarray(np.linalg.norm(self.factor, axis=2)[:, None])
        if self.has_rows:
            return np.asarray(np.einsum("n...ii->n...i", self.spread) ** 0.5)
        return abs(self.factor * self.spread)

    def lag_matrices(self) -> list[Any]:
        """Give what turns the last axis of the effect into innovations, when weighted by `lags`."""
        size = self.sampled.shape[-1]
        if self.effect.is_summed:
            return [sparse.eye_array(size) - sparse.eye_array(size, k=-1)]
        return lagged(size, len(self.lags) - 1)

    def frame(self, draw: int) -> Frame:
        """Describe the effect at one draw."""
        y, factor, spread = self.sampled[draw], self.factor[draw], self.spread[draw]
        if self.has_rows:
            chol = factor if self.effect.is_matrix else np.linalg.cholesky(spread)
            inverse = np.linalg.inv(chol).reshape(y.shape[1:] * 2)
            whitening = block_diagonal(np.tile(inverse, (len(y), 1, 1)))
            if self.effect.is_matrix:
                return Frame(whitening, whitening, y.ravel())
            return Frame(
                sparse.eye_array(y.size), whitening, whitening @ (y - self.mean[draw]).ravel()
            )
        to_sampled = sparse.diags_array(1 / np.broadcast_to(factor, y.shape).ravel(), format="csr")
        to_sampled = to_sampled @ self.lag_matrices()[0] if self.effect.is_summed else to_sampled
        shape = (*y.shape[:-1], y.shape[-1] - len(self.lags) + 1)
        starts = np.arange(y.size).reshape(y.shape)[..., len(self.lags) - 1 :].ravel()
        weights = [np.broadcast_to(lag[draw] / spread, shape).ravel() for lag in self.lags]
        rows, lags = np.tile(np.arange(len(starts)), len(weights)), np.arange(len(weights))[:, None]
        of_y = sparse.csr_array((np.concatenate(weights), (rows, (starts - lags).ravel())))
        whitened = of_y @ y.ravel() - np.broadcast_to(self.mean[draw] / spread, shape).ravel()
        return Frame(to_sampled, of_y @ to_sampled, whitened)


@dataclass(frozen=True)
class Pilot:
    """Some draws of a model. `old` is that model as it was compiled, and `model` is a copy."""

    old: Model
    model: pm.Model
    points: Floats

    @cached_property
    def values(self) -> dict[str, Floats]:
        """The draws of every free variable."""
        free, drawn = free_variables(self.model), self.old.split(self.points)
        names = [variable.name for variable in free]
        constrain = graphs.constrain_function(self.model, free, names)
        return dict(zip(names, constrain([drawn[name] for name in names]), strict=True))

    def at_draws(self, expressions: list[Any], count: int | None = None) -> list[Floats]:
        """Evaluate expressions of the free variables, with a leading axis for the draws."""
        inputs = {rv: rv.type() for rv in self.model.free_RVs}
        observed = {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        outputs = [pt.as_tensor(expression).copy() for expression in expressions]
        outputs = replace_vars_in_graphs(outputs, inputs | observed)
        is_plain = all(isinstance(value, pt.TensorVariable) for value in inputs)
        function = graphs.interpret(
            [*inputs.values()], outputs, graphs.AS_IT_IS if is_plain else "FAST_COMPILE"
        )
        return graphs.BatchFunction(function, False)([self.values[v.name][:count] for v in inputs])

    @cached_property
    def scales(self) -> dict[str, Floats]:
        """The draws of the positive variables whose priors depend on no other variable."""
        names = [v.name for v in self.old.variables if v.transform == "log"]
        plain = (name for name in names if isinstance(self.model[name], pt.TensorVariable))
        alone = (name for name in plain if parents(self.model, self.model[name]) == {name})
        return {name: self.values[name] for name in alone if name not in self.old.fixed}

    def effects(self) -> list[Drawn]:
        """Evaluate each variable that has no bounds. Most are no effect of any use."""
        effects = [*self._in_graph()]
        parts = [
            [1.0 if e.factor is None else e.factor, *(e.parameters[:2] if e.prior else (0.0, 1.0))]
            + (e.parameters[2] if e.prior else [1.0])
            for e in effects
        ]
        values = iter(self.at_draws([part for each in parts for part in each]) if parts else ())
        sampled, found = self.old.split(self.points), []
        for effect, each in zip(effects, parts, strict=True):
            y = sampled[effect.rv.name]
            y = y.swapaxes(1, 2) if effect.is_transposed else y if y.ndim > 1 else y[:, None]
            factor, mean, spread, *lags = (_padded(next(values), y.ndim) for _ in each)
            if not effect.is_matrix:
                factor = np.copysign(np.maximum(abs(factor), LEAST_FACTOR), factor)
            found.append(self._with_scale(Drawn(effect, y, factor, mean, spread, lags)))
        return found

    def _in_graph(self) -> Iterator[Effect]:
        uses, unscored = Uses(self.model), {*self.old.fixed, *self.old.without_gradient}
        for variable in self.old.variables:
            rv = self.model[variable.name]
            if variable.name in unscored or not isinstance(rv, pt.TensorVariable):
                continue
            effect = Effect(rv, Prior.of(rv), self.model.rvs_to_transforms[rv])
            if variable.transform == ("zerosum" if effect.inner else "") and variable.layout.size:
                yield uses.scaled(effect) if variable.layout.size > 1 else effect

    def _with_scale(self, drawn: Drawn) -> Drawn:
        """Look for a scale that the graph does not show.

        Doubling the variable and halving its scale leaves the likelihood as it is, and so halves
        the likelihood's score for the variable.
        """
        effect, columns = drawn.effect, self.old.columns[drawn.name]
        is_plain = effect.prior and effect.prior.kind in ("normal", "zero sum")
        if not is_plain or drawn.sampled[0].size < 2 or parents(self.model, *effect.scales):
            return drawn
        point, frame = self.points[0], drawn.frame(0)
        of_prior = -np.array([frame.whitened, frame.whitened + frame.whitening @ point[columns]])
        of_prior = of_prior @ frame.whitening
        for name, values in self.scales.items():
            if effect.is_summed or values.shape[1:] not in ((), drawn.sampled.shape[-1:]):
                continue
            pair = np.stack([point, point])
            pair[1, columns] *= 2
            pair[1, self.old.columns[name]] -= np.log(2)
            before, after = self.old.evaluate(pair).gradient[:, columns] - of_prior
            if abs(2 * after - before).max() < SAME_SCORE * abs(before).max() > 1e-9:
                scaled = effect._replace(factor=self.model[name])
                return drawn._replace(effect=scaled, factor=_padded(values, drawn.sampled.ndim))
        return drawn

    def term(self, drawn: Drawn, is_taken: bool) -> Term:
        """Give an effect as `measure` takes it. One that is not taken is held as it was sampled."""
        y, effect, span = drawn.sampled, drawn.effect, self.old.columns[drawn.name]
        columns = np.arange(span.start, span.stop)
        columns = columns.reshape(y.shape[:0:-1]).T.ravel() if effect.is_transposed else columns
        x = y @ drawn.factor.swapaxes(1, 2) if effect.is_matrix else y * drawn.factor
        x = (x.cumsum(axis=1) if effect.is_summed else x).reshape(len(y), -1)
        unit = x.std(axis=0) + 1e-3 * abs(x).max(axis=0) + 1e-12
        # An element that its scale has shrunk to nothing in every draw may be larger elsewhere.
        unit = np.full(len(unit), unit.mean()) if parents(self.model, *effect.scales) else unit
        frame = partial(Drawn.frame, drawn) if is_taken else None
        return Term(columns, x, unit, frame, y.shape[-1] if drawn.has_rows and is_taken else 1)


def _padded(values: Floats, ndim: int) -> Floats:
    """Add axes after the first, so that each draw broadcasts as it does in the model."""
    return values.reshape(len(values), *[1] * (ndim - values.ndim), *values.shape[1:])

"""A NumPyro model behind the interface that all models share."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to, transforms
from numpyro.infer.util import compute_log_probs, constrain_fn, potential_energy

from arviz_nksd.adapters.models.guarded import GuardedModel
from arviz_nksd.adapters.models.interface import DISCRETE, Structure, Unconstrained
from arviz_nksd.adapters.models.jax_rows import JaxRowFunction, user_epsilon
from arviz_nksd.adapters.models.numpyro_model.sites import (
    ANGLE,
    Program,
    Site,
    base_support,
    prior_trace,
)
from arviz_nksd.adapters.models.positional import Shape
from arviz_nksd.adapters.rounding import nudge, support_status
from arviz_nksd.adapters.traces.layout import Layout, Variable, value_name
from arviz_nksd.core.draws.sample import Evaluation, Status
from arviz_nksd.runtime.arrays import Floats


class SiteValues(NamedTuple):
    """A point, in the form that NumPyro takes."""

    continuous: dict[str, Any]
    """NumPyro's unconstrained values."""
    discrete: dict[str, Any]
    log_jacobian: Any
    """That of the transforms of the angles, which NumPyro does not know of."""


@dataclass(frozen=True)
class Functions:
    """The model's functions of one vector. Each public method is compiled on its own."""

    program: Program
    free: tuple[Site, ...]
    """The sites that the trace holds, the continuous ones first."""
    derived: tuple[str, ...]
    enumerate_from: int | None
    """The first dimension that no plate uses, if discrete sites are to be summed out."""

    def evaluate(self, point: Any) -> tuple[Any, Any]:
        """Give the log density, and its gradient for the continuous sites."""
        dim = sum(math.prod(site.value_shape) for site in self.free if site.bounds is None)
        value, gradient = jax.value_and_grad(self._log_density)(point)
        return value, gradient[:dim]

    def constrain(self, point: Any) -> dict[str, Any]:
        """Give the free and deterministic sites."""
        continuous, discrete, _ = self._read(point)
        model = handlers.substitute(self._seeded, data=discrete)
        values = constrain_fn(model, (), {}, continuous, return_deterministic=True) | discrete
        return {name: values[name] for name in (*(site.name for site in self.free), *self.derived)}

    def unconstrain(self, row: Any) -> list[list[Any]]:
        """Give for each site of a draw the three values that `support_status` takes."""
        values = self._split(row, {site.name: site.shape for site in self.free})
        trace = handlers.trace(handlers.substitute(self._seeded, data=values)).get_trace()
        outputs = []
        for site in self.free:
            x = values[site.name]
            value = _unconstrain(site, trace[site.name], x)
            back = nudged = x
            if site.has_bijection:
                bijection = biject_to(base_support(trace[site.name]))
                back = bijection(value)
                nudged = bijection(nudge(value, user_epsilon()))
            outputs.append([jnp.ravel(part) for part in (value, back, nudged)])
        return outputs

    def prior_point(self, seed: Any) -> Any:
        """Draw a point from the prior, with NaN for the sites that have none."""
        improper: set[str] = set()
        trace = prior_trace(self.program, jax.random.key(seed[0].astype(int)), improper)
        parts = []
        for site in self.free:
            part = _unconstrain(site, trace[site.name], trace[site.name]["value"])
            parts.append(jnp.ravel(part) + (jnp.nan if site.name in improper else 0.0))
        return jnp.concatenate(parts)

    def priors(self, row: Any) -> tuple[Any, Any]:
        """Give the weighted sum of the log priors, and its gradient. The weights end the row."""
        weights = row[-len(self.free) :]

        def total(point: Any) -> Any:
            terms, trace = self._terms(point)
            continuous = self._read(point).continuous
            log_priors = []
            for site in self.free:
                log_prior = terms[site.name]
                if site.has_bijection:
                    message = trace[site.name]
                    bijection = biject_to(message["fn"].support)
                    jacobian = bijection.log_abs_det_jacobian(
                        continuous[site.name], message["value"]
                    )
                    log_prior += jacobian.sum()
                log_priors.append(log_prior)
            return weights @ jnp.stack(log_priors)

        return jax.value_and_grad(total)(row[: -len(self.free)])

    def terms(self, point: Any) -> dict[str, Any]:
        """Give the log density of each site."""
        return self._terms(point)[0]

    def observation_parameters(self, point: Any) -> list[Any]:
        """Give the arrays that the distributions of the observed sites hold."""
        _, trace = self._terms(point)
        observed = [message["fn"] for message in trace.values() if message.get("is_observed")]
        return [jnp.ravel(leaf) * 1.0 for leaf in jax.tree.leaves(observed) if jnp.size(leaf) > 1]

    def _terms(self, point: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        values = self.constrain(point)
        return compute_log_probs(self._seeded, (), {}, {s.name: values[s.name] for s in self.free})

    @property
    def _seeded(self) -> Program:
        return handlers.seed(self.program, 0)  # For numpyro.prng_key, and sites not in the trace.

    def _split(self, row: Any, shapes: Mapping[str, Shape]) -> dict[str, Any]:
        values = {}
        start = 0
        for site in self.free:
            stop = start + math.prod(shapes[site.name])
            value = row[start:stop].reshape(shapes[site.name])
            values[site.name] = value if site.bounds is None else value.astype(int)
            start = stop
        return values

    def _read(self, point: Any) -> SiteValues:
        """Cut a point into its sites, and map each angle from the real line to its circle."""
        values = self._split(point, {site.name: site.value_shape for site in self.free})
        discrete = {s.name: values.pop(s.name) for s in self.free if s.bounds is not None}
        log_jacobian = 0.0
        for name in (site.name for site in self.free if site.transform == ANGLE):
            value = values[name]
            values[name] = jnp.pi * jnp.tanh(value / 2)
            log_jacobian -= (jax.nn.softplus(value) + jax.nn.softplus(-value)).sum()
        return SiteValues(values, discrete, log_jacobian)

    def _log_density(self, point: Any) -> Any:
        continuous, discrete, log_jacobian = self._read(point)
        inner = handlers.trace(handlers.substitute(self._seeded, data=discrete))
        sums_out = self.enumerate_from is not None
        model = self._enumerated(discrete) if sums_out else inner
        energy = potential_energy(model, (), {}, continuous, enum=sums_out)
        if discrete and sums_out:  # For the supports, without the summed dimensions.
            constrain_fn(inner, (), {}, continuous)
        value = (log_jacobian - energy).astype(point.dtype)
        for name, k in discrete.items():  # With validation off, NumPyro does not look.
            value = jnp.where(jnp.all(inner.trace[name]["fn"].support(k)), value, -jnp.inf)
        return value

    def _enumerated(self, discrete: dict[str, Any]) -> Program:
        from numpyro.contrib.funsor import config_enumerate, enum

        given = handlers.condition(self._seeded, data=discrete)
        return enum(config_enumerate(given), self.enumerate_from)


def _unconstrain(site: Site, message: dict[str, Any], value: Any) -> Any:
    if site.transform is None:
        return value
    if site.transform == ANGLE:
        return 2 * jnp.arctanh(jnp.remainder(value + jnp.pi, 2 * jnp.pi) / jnp.pi - 1)
    bijection = biject_to(base_support(message))
    if not isinstance(bijection, transforms.StickBreakingTransform):
        return bijection.inv(value)
    # NumPyro takes the rest of the stick as 1 minus a sum, which rounding swamps if small.
    rest = jnp.cumsum(value[..., :0:-1], axis=-1)[..., ::-1]
    return jnp.log(value[..., :-1] / rest * jnp.arange(rest.shape[-1], 0, -1))


SEEDS = 2**24
"""The number of seeds, which is as many whole numbers as single precision holds exactly."""


class CompiledModel(GuardedModel):
    """A NumPyro model whose density is compiled at once, and each other function when needed."""

    subject = "the NumPyro model"
    library = "NumPyro"
    can_round_trip = True

    def __init__(self, functions: Functions, layouts: Mapping[str, Layout]) -> None:
        self._free = functions.free
        self.layouts = layouts
        names = [value_name(site.name, site.transform) for site in self._free]
        self.variables = tuple(
            Variable(site.name, name, layouts[site.name].reshaped(name, site.value_shape))
            for site, name in zip(self._free, names, strict=True)
        )
        self._bounds = {site.name: site.bounds for site in self._free if site.bounds is not None}
        self.fixed = dict.fromkeys(self._bounds, DISCRETE)
        self.epsilon = user_epsilon()
        stored_width = sum(layouts[site.name].size for site in self._free)
        self._evaluate = JaxRowFunction(functions.evaluate, self.width)
        self._constrain = JaxRowFunction(functions.constrain, self.width)
        self._unconstrain = JaxRowFunction(functions.unconstrain, stored_width)
        self._prior_point = JaxRowFunction(functions.prior_point, 1)
        self._priors = JaxRowFunction(functions.priors, self.width + len(self._free))
        self._terms = JaxRowFunction(functions.terms, self.width)
        self._observation_parameters = JaxRowFunction(functions.observation_parameters, self.width)
        self._evaluate.compile()

    def compute(self, points: Floats) -> Evaluation:
        """Run the compiled density."""
        return Evaluation(*self._evaluate(points))

    def unconstrain(self, arrays: list[Floats]) -> Unconstrained:
        """Apply the inverse of each site's bijection."""
        stored = Unconstrained.as_stored(arrays)
        if all(site.transform is None for site in self._free):
            return stored
        rows, status = stored
        present = np.isfinite(rows).all(axis=1)
        parts = []
        for site, array, outputs in zip(self._free, arrays, self._unconstrain(rows), strict=True):
            if site.transform is None:  # Not rounded to JAX's precision.
                parts.append(array)
                continue
            value, back, nudged = outputs
            of_site = support_status(array.astype(float), value, back, nudged)
            status = np.where(present & (status == Status.OK), of_site, status)
            parts.append(np.where((of_site == Status.OUTSIDE_SUPPORT)[:, None], np.nan, value))
        return Unconstrained(np.hstack(parts, dtype=float), status.astype(np.int8))

    def constrain(self, points: Floats) -> dict[str, Floats]:
        """Give the latent and the deterministic sites."""
        values = self._constrain(points)
        return {name: values[name] for name in self.layouts}

    def prior_points(self, count: int, rng: np.random.Generator) -> Floats:
        """Run the model forwards."""
        seeds = rng.choice(SEEDS, (count, 1), replace=False)
        points: Floats = self._prior_point(seeds.astype(float))
        return np.where(np.isfinite(points), points, np.nan)

    def structure(self) -> Structure:
        """Take the density apart."""

        def priors(points: Floats, weights: Floats) -> Evaluation:
            log_density, gradient = self._priors(np.hstack([points, weights]))
            return Evaluation(log_density, gradient[:, : self.dim])

        families = {site.name: site.family for site in self._free}
        return Structure(families, priors, self._terms, self._observation_parameters)

    def integer_range(self, name: str) -> tuple[float, float]:
        """Give the bounds of the site's support."""
        return self._bounds[name]

    def sampler_density(self, points: Floats, evaluation: Evaluation) -> Floats:
        """Leave out the Jacobians of the angles, which the sampler left unrolled."""
        density = evaluation.log_density
        for site in self._free:
            if site.transform == ANGLE:
                angles = points[:, self.columns[site.name]]
                density = density + (np.logaddexp(0, angles) + np.logaddexp(0, -angles)).sum(axis=1)
        return density

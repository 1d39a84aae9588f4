"""Real models as plain functions, for samplers that take a prior and a likelihood apart.

Points are unconstrained, and shaped (..., coordinate). `xp` is NumPy or JAX's copy of it.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

import arviz_nksd as az_nksd
from benchmarks.models.hierarchical import SCHOOL_EFFECTS, SCHOOL_ERRORS
from benchmarks.models.real_models import DATA

SURGICAL = DATA["surgical"][["deaths", "operations"]].to_numpy().T
DUGONGS = DATA["dugongs"][["age", "length"]].to_numpy().T


class PlainModel(NamedTuple):
    """Normal priors of these sds, which are half-normal for the coordinates that are log scales."""

    sds: np.ndarray
    is_log: np.ndarray
    log_likelihood: Callable[[Any, Any], Any]

    def log_prior(self, x: Any, xp: Any = np) -> Any:
        """Give it with the Jacobians."""
        values = xp.where(self.is_log, xp.exp(x * self.is_log), x)
        return (x * self.is_log - (values / self.sds) ** 2 / 2).sum(-1)

    def log_density(self, x: Any, xp: Any = np) -> Any:
        """Give that of the posterior."""
        return self.log_prior(x, xp) + self.log_likelihood(x, xp)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Differentiate by complex steps, which is exact."""
        return self.log_density(x[..., None, :] + 1e-30j * np.eye(len(self.sds))).imag * 1e30

    def from_unit_cube(self, u: np.ndarray) -> np.ndarray:
        """Map uniform numbers to draws of the prior."""
        return np.where(self.is_log, np.log(self.sds * ndtri((1 + u) / 2)), self.sds * ndtri(u))

    @property
    def density(self) -> az_nksd.Density:
        """The model as the package takes it."""
        return az_nksd.Density(self.log_density, self.gradient, vectorized=True)


def _effects(x: Any, xp: Any) -> Any:
    return x[..., :1] + xp.exp(x[..., 1:2]) * x[..., 2:]


def _schools(x: Any, xp: Any) -> Any:
    return -(((SCHOOL_EFFECTS - _effects(x, xp)) / SCHOOL_ERRORS) ** 2).sum(-1) / 2


def _surgical(x: Any, xp: Any) -> Any:
    (deaths, operations), logits = SURGICAL, _effects(x, xp)
    return (deaths * logits - operations * xp.log(1 + xp.exp(logits))).sum(-1)


def _dugongs(x: Any, xp: Any) -> Any:
    age, length = DUGONGS
    residuals = length - x[..., :1] + x[..., 1:2] * xp.exp(-xp.exp(x[..., 2:3]) * age)
    return -(x[..., 3:] + (residuals / xp.exp(x[..., 3:])) ** 2 / 2).sum(-1)


MODELS = {
    "dugongs": PlainModel(np.array([3, 1, 0.3, 0.3]), np.arange(4) > 1, _dugongs),
    "eight schools": PlainModel(np.array([5, 5, *[1] * 8]), np.arange(10) == 1, _schools),
    "surgical": PlainModel(np.array([3, 1, *[1] * 12]), np.arange(14) == 1, _surgical),
}


@cache
def chees(name: str, chains: int, warmup: int, draws: int) -> Callable[[int, np.ndarray], Any]:
    """Compile BlackJAX's ChEES-HMC, as a function from a seed and starts to draws."""
    import blackjax
    import jax
    import optax

    jax.config.update("jax_enable_x64", True)

    def log_density(x: Any) -> Any:
        return MODELS[name].log_density(x, jax.numpy)

    @jax.jit
    def run(seed: int, starts: Any) -> Any:
        first, second = jax.random.split(jax.random.key(seed))
        adaptation = blackjax.chees_adaptation(log_density, chains)
        (states, tuned), _ = adaptation.run(first, starts, 0.05, optax.adam(0.1), warmup)
        step = jax.vmap(blackjax.dynamic_hmc(log_density, **tuned).step)

        def move(states: Any, key: Any) -> Any:
            states, _ = step(jax.random.split(key, chains), states)
            return states, states.position

        return jax.lax.scan(move, states, jax.random.split(second, draws))[1].swapaxes(0, 1)

    return lambda seed, starts: np.asarray(run(seed, starts))

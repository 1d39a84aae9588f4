"""Targets with known scores, and samplers that are exactly right for them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import signal, special

import arviz_nksd as az_nksd

Array = Any
Rng = np.random.Generator


def density_of_x(log_density: Callable[[Array], Array], score: Any = None) -> Any:
    """Make a model for a trace whose one variable is ``x``, from functions of its rows."""
    gradient = score and (lambda draws: {"x": score(draws["x"])})
    return az_nksd.Density(lambda draws: log_density(draws["x"]), gradient, vectorized=True)


@dataclass(frozen=True)
class Target:
    """A density, with a map that turns standard normal draws into exact draws of it."""

    from_normal: Callable[[Array], Array]
    log_density: Callable[[Array], Array]
    score: Callable[[Array], Array]

    def model(self) -> Any:
        """Give the density as a model, for draws called ``x``."""
        return density_of_x(self.log_density, self.score)


def gaussian(dim: int) -> Target:
    """Make the standard normal."""
    return Target(lambda z: z, lambda x: -(x**2).sum(-1) / 2, lambda x: -x)


def correlated_gaussian(covariance: Array) -> Target:
    """Make a normal with this covariance."""
    root, precision = np.linalg.cholesky(covariance), np.linalg.inv(covariance)
    return Target(
        lambda z: z @ root.T,
        lambda x: -((x @ precision) * x).sum(-1) / 2,
        lambda x: -x @ precision,
    )


def ill_conditioned(dim: int) -> Target:
    """Make a randomly rotated normal whose covariance has condition number 1e8."""
    rotation, _ = np.linalg.qr(np.random.default_rng(dim).normal(size=(dim, dim)))
    return correlated_gaussian(rotation * np.geomspace(1e-4, 1e4, dim) @ rotation.T)


def student_t(dim: int) -> Target:
    """Make independent t(4) coordinates, whose quantile function has a closed form."""

    def from_normal(z: Array) -> Array:
        root = np.sqrt(4 * special.ndtr(z) * special.ndtr(-z)).clip(max=1)
        return 2 * np.sign(z) * np.sqrt((np.cos(np.arccos(root) / 3) / root - 1).clip(min=0))

    return Target(
        from_normal, lambda x: -2.5 * np.log1p(x**2 / 4).sum(-1), lambda x: -5 * x / (4 + x**2)
    )


def laplace(dim: int) -> Target:
    """Make independent Laplace coordinates."""
    return Target(
        lambda z: -np.sign(z) * np.log(2 * special.ndtr(-abs(z))),
        lambda x: -abs(x).sum(-1),
        lambda x: -np.sign(x),
    )


def banana(dim: int) -> Target:
    """Make pairs of coordinates, the second normal around a parabola in the first."""

    def bend(x: Array, sign: int) -> Array:
        bent = x.copy()
        bent[..., 1::2] += sign * (x[..., : dim - 1 : 2] ** 2 - 1) / 2
        return bent

    def score(x: Array) -> Array:
        result = -bend(x, -1)
        result[..., : dim - 1 : 2] -= result[..., 1::2] * x[..., : dim - 1 : 2]
        return result

    return Target(lambda z: bend(z, 1), lambda x: -(bend(x, -1) ** 2).sum(-1) / 2, score)


def log_gamma(dim: int) -> Target:
    """Make logarithms of exponential variables: skewed, as scale parameters are."""
    return Target(
        lambda z: np.log(-special.log_ndtr(-z)),
        lambda x: (x - np.exp(x)).sum(-1),
        lambda x: 1 - np.exp(x),
    )


TARGETS = {
    "Gaussian": gaussian,
    "ill-conditioned": ill_conditioned,
    "Student-t": student_t,
    "Laplace": laplace,
    "banana": banana,
    "log-gamma": log_gamma,
}


def autoregressive(rng: Rng, shape: tuple[int, int, int], rho: float) -> Array:
    """Draw stationary standard normal AR(1) chains."""
    noise = rng.standard_normal(shape)
    if rho == 0:
        return noise
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1.0], [1.0, -rho], noise, axis=1)


def metropolis(rng: Rng, shape: tuple[int, int, int], target: Target, langevin: bool) -> Array:
    """Run random-walk Metropolis or MALA at the usual step size, from an exact draw."""
    chains, length, dim = shape
    step = 1.4 * dim ** (-1 / 6) if langevin else 2.38 / np.sqrt(dim)

    def state(x: Array) -> tuple[Array, Array, Array]:
        return x, target.log_density(x), x + step**2 / 2 * target.score(x) if langevin else x

    x, density, centre = state(target.from_normal(rng.standard_normal((chains, dim))))
    draws = rng.standard_normal(shape)
    thresholds = -rng.exponential(size=(length, chains))
    for t in range(length):
        noise = draws[:, t]
        y, new_density, new_centre = state(centre + step * noise)
        proposal = ((noise**2).sum(-1) - (((x - new_centre) / step) ** 2).sum(-1)) / 2
        accept = thresholds[t] < new_density - density + proposal
        x, centre = np.where(accept[:, None], (y, new_centre), (x, centre))
        density = np.where(accept, new_density, density)
        draws[:, t] = x
    return draws


def correct_draws(rng: Rng, shape: tuple[int, int, int], target: Target, sampler: str) -> Array:
    """Draw with "independent", "AR(rho)", "Metropolis" or "MALA"."""
    if sampler in ("Metropolis", "MALA"):
        return metropolis(rng, shape, target, langevin=sampler == "MALA")
    rho = 0.0 if sampler == "independent" else float(sampler[3:-1])
    return target.from_normal(autoregressive(rng, shape, rho))


def unadjusted_langevin(rng: Rng, shape: tuple[int, int, int], step: float) -> Array:
    """Run x += step * score / 2 + sqrt(step) * noise on a standard normal, in equilibrium."""
    return autoregressive(rng, shape, 1 - step / 2) / np.sqrt(1 - step / 4)


def ideal_nested_sampling(rng: Rng, dim: int, live: int = 500) -> tuple[Array, Array]:
    """Give dead points and log weights for a standard normal, from a flat prior on a ball."""
    steps = np.arange(1, live * (3 * dim + 6))
    log_volumes = -rng.exponential(1 / live, len(steps)).cumsum()
    radii, directions = 6 * dim**0.5 * np.exp(log_volumes / dim), rng.normal(size=(len(steps), dim))
    x = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
    return x, -(radii**2) / 2 - steps / live


def boltzmann_machine(rng: Rng, noise: float, size: int = 1000) -> tuple[Array, Array]:
    """Draw from a restricted Boltzmann machine with noisy weights; score under the clean one.

    Each draw ends a block Gibbs chain of its own, so the draws are independent.
    """
    weights = rng.choice([-1.0, 1.0], size=(50, 40))
    visible_bias, hidden_bias = rng.standard_normal(50), rng.standard_normal(40)
    noisy = (weights + noise * rng.standard_normal(weights.shape)) / 2
    hidden = rng.choice([-1.0, 1.0], size=(size, 40))
    for _ in range(200):
        x = hidden @ noisy.T + visible_bias + rng.standard_normal((size, 50))
        hidden = np.sign(np.tanh(x @ noisy + hidden_bias) - rng.uniform(-1, 1, hidden.shape))
    return x, visible_bias - x + np.tanh(x @ weights / 2 + hidden_bias) @ weights.T / 2

"""Targets that scores alone cannot judge: mixtures, funnels and bounds, with exact draws."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from benchmarks.models.targets import Array, Rng, Target, autoregressive, density_of_x, gaussian

SKEW_SHAPE = 3.0


def skewed(dim: int) -> Target:
    """Make standardised logarithms of Gamma(3) variables, whose skewness is -0.6."""
    mean, sd = special.digamma(SKEW_SHAPE), special.polygamma(1, SKEW_SHAPE) ** 0.5

    def log_density(x: Array) -> Array:
        with np.errstate(over="ignore"):
            return (SKEW_SHAPE * sd * x - np.exp(mean + sd * x)).sum(-1)

    return Target(
        lambda z: (np.log(special.gammaincinv(SKEW_SHAPE, special.ndtr(z))) - mean) / sd,
        log_density,
        lambda x: sd * (SKEW_SHAPE - np.exp(np.minimum(mean + sd * x, 600))),
    )


@dataclass(frozen=True)
class Mixture:
    """Copies of one shape, 14 sd apart along a random direction, each with its own scales."""

    weights: tuple[float, ...]
    dim: int
    skew: bool = False

    @cached_property
    def _parts(self) -> tuple[Target, Array, Array]:
        rng, count = np.random.default_rng(self.dim), len(self.weights)
        direction = rng.normal(size=self.dim)
        centres = 1 + 14 * np.outer(np.arange(count), direction / np.linalg.norm(direction))
        scales = rng.uniform(0.7, 1.2, (count, self.dim))
        if self.skew:  # Every other mode is skewed the opposite way.
            scales *= (-1.0) ** np.arange(count)[:, None]
        return (skewed if self.skew else gaussian)(self.dim), centres, scales

    def _terms(self, x: Array) -> tuple[Array, Array]:
        shape, centres, scales = self._parts
        z = (x[..., None, :] - centres) / scales
        return z, shape.log_density(z) + np.log(self.weights) - np.log(abs(scales)).sum(-1)

    def log_density(self, x: Array) -> Array:
        """Evaluate rows."""
        return np.logaddexp.reduce(self._terms(x)[1], axis=-1)

    def score(self, x: Array) -> Array:
        """Differentiate rows."""
        (shape, _, scales), (z, terms) = self._parts, self._terms(x)
        return (special.softmax(terms, axis=-1)[..., None] * shape.score(z) / scales).sum(-2)

    def model(self) -> Any:
        """Give the density as a model."""
        return density_of_x(self.log_density, self.score)

    def in_modes(self, rng: Rng, modes: Array, rho: float = 0.0) -> Array:
        """Draw exactly within the given modes, which are shaped (chain, draw)."""
        shape, centres, scales = self._parts
        z = shape.from_normal(autoregressive(rng, (*modes.shape, self.dim), rho))
        return centres[modes] + scales[modes] * z


def second_mode(distance: float, mass: float, width: float = 1.0) -> Target:
    """Make standard normals, of which the first has a second mode so many sd away."""
    centres, sds = np.array([0, distance]), np.array([1, width])
    weights = np.array([1 - mass, mass])
    grid = np.linspace(-8, distance + 8 * width, 20_001)
    levels = special.ndtr((grid[:, None] - centres) / sds) @ weights

    def from_normal(z: Array) -> Array:
        return np.concatenate([np.interp(special.ndtr(z[..., :1]), levels, grid), z[..., 1:]], -1)

    def terms(x: Array) -> Array:
        return np.log(weights / sds) - ((x[..., :1] - centres) / sds) ** 2 / 2

    def log_density(x: Array) -> Array:
        return np.logaddexp.reduce(terms(x), axis=-1) - (x[..., 1:] ** 2).sum(-1) / 2

    def score(x: Array) -> Array:
        pulls = special.softmax(terms(x), axis=-1) * (centres - x[..., :1]) / sds**2
        return np.concatenate([pulls.sum(-1, keepdims=True), -x[..., 1:]], axis=-1)

    return Target(from_normal, log_density, score)


def switching(rng: Rng, shape: tuple[int, int], shares: tuple[float, ...], stay: float) -> Array:
    """Draw modes with these shares, afresh at a random step in every `stay`."""
    fresh = rng.choice(len(shares), shape, p=shares)
    renewed = np.where(rng.random(shape) < 1 / stay, np.arange(shape[1]), 0)
    return np.take_along_axis(fresh, np.maximum.accumulate(renewed, axis=1), axis=1)


def neals_funnel(dim: int) -> Target:
    """Make a log variance with sd 3, and `dim` - 1 normals that have it."""

    def from_normal(z: Array) -> Array:
        return np.concatenate([3 * z[..., :1], z[..., 1:] * np.exp(1.5 * z[..., :1])], axis=-1)

    def log_density(x: Array) -> Array:
        v = x[..., 0]
        return -(v**2) / 18 - (dim - 1) * v / 2 - (x[..., 1:] ** 2).sum(-1) * np.exp(-v) / 2

    def score(x: Array) -> Array:
        v, rest = x[..., :1], x[..., 1:]
        own = ((rest**2 * np.exp(-v) - 1) / 2).sum(-1, keepdims=True) - v / 9
        return np.concatenate([own, -rest * np.exp(-v)], axis=-1)

    return Target(from_normal, log_density, score)


@dataclass(frozen=True)
class Groups:
    """The posterior of `hierarchical.schools`, which is normal given tau."""

    effects: Array
    errors: Array

    @cached_property
    def _grid(self) -> tuple[Array, Array]:
        """Values of log tau, and their cumulative mass by quadrature."""
        log_tau = np.linspace(-14, 7, 8001)
        variances = self.errors**2 + np.exp(2 * log_tau)[:, None]
        precision, pull = (1 / variances).sum(1) + 1 / 25, (self.effects / variances).sum(1)
        fit = pull**2 / precision - (self.effects**2 / variances + np.log(variances)).sum(1)
        prior = log_tau - np.log1p(np.exp(2 * log_tau) / 25)
        return log_tau, np.cumsum(special.softmax(prior + (fit - np.log(precision)) / 2))

    def mass_below(self, tau: float) -> float:
        """Give the posterior's mass below a value of tau."""
        return float(np.interp(np.log(tau), *self._grid))

    def exact_draws(self, rng: Rng, shape: tuple[int, int]) -> dict[str, Array]:
        """Draw tau by its quantiles, and the rest given it."""
        tau = np.exp(np.interp(rng.random((*shape, 1)), *self._grid[::-1]))
        variances = self.errors**2 + tau**2
        precision = (1 / variances).sum(-1, keepdims=True) + 1 / 25
        mu = rng.normal(
            (self.effects / variances).sum(-1, keepdims=True) / precision, precision**-0.5
        )
        weight = tau**2 / variances
        theta = rng.normal(mu + weight * (self.effects - mu), self.errors * weight**0.5)
        return {"mu": mu[..., 0], "tau": tau[..., 0], "theta": theta}


def hundred_groups() -> Groups:
    """Simulate 100 groups that hardly differ, so that tau may well be near zero."""
    rng = np.random.default_rng(100)
    errors = rng.uniform(8, 16, 100)
    return Groups(rng.normal(rng.normal(4, 1.5, 100), errors), errors)


def half_normal(dim: int) -> Target:
    """Make half-normals with no transform, so that each has a hard bound."""
    return Target(
        lambda z: special.ndtri((1 + special.ndtr(z)) / 2),
        lambda x: np.where((x > 0).all(-1), -(x**2).sum(-1) / 2, -np.inf),
        lambda x: -x,
    )

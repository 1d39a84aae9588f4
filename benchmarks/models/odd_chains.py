"""Draws on which a p-value could mislead: dependent, stalled or slow chains, and wide fits."""

import numpy as np

from benchmarks.models.targets import TARGETS, Array, Rng, Target, autoregressive, correct_draws

Shape = tuple[int, int, int]
BROKEN = ("NaN", "frozen", "stall", "slow", "5 sd away", "5 times as wide", "a fifth as wide")


def shared_seed(rng: Rng, shape: Shape, weight: float, rho: float = 0) -> Array:
    """Draw standard normal chains that have one component, of sd `weight`, in common."""
    common, own = autoregressive(rng, (1, *shape[1:]), rho), autoregressive(rng, shape, rho)
    return weight * common + np.sqrt(1 - weight**2) * own


def ensemble(rng: Rng, shape: Shape, target: Target) -> Array:
    """Run the stretch move of Goodman and Weare (2010), emcee's default, from exact draws."""
    walkers, length, dim = shape
    half, draws = walkers // 2, np.empty(shape)
    x = target.from_normal(rng.standard_normal((walkers, dim)))
    for t in range(length):
        for own, other in ((x[:half], x[half:]), (x[half:], x[:half])):
            stretch, partner = (1 + rng.random(half)) ** 2 / 2, other[rng.integers(half, size=half)]
            y = partner + stretch[:, None] * (own - partner)
            gain = (dim - 1) * np.log(stretch) + target.log_density(y) - target.log_density(own)
            accept = -rng.exponential(size=half) < gain
            own[accept] = y[accept]
        draws[:, t] = x
    return draws


def paired(rng: Rng, shape: Shape, mean_field: bool, rho: float = 0) -> tuple[Array, Array]:
    """Give draws and scores for pairs correlated 0.8: exact, or from the best mean-field fit."""
    x = autoregressive(rng, shape, rho)
    if mean_field:
        x *= 0.6
    else:
        x[..., 1::2] = 0.8 * x[..., ::2] + 0.6 * x[..., 1::2]
    partner = x[..., np.arange(shape[2]) ^ 1]
    return x, (0.8 * partner - x) / 0.36


def stalled(rng: Rng, count: int, sampler: str = "AR(0.5)") -> Array:
    """Draw 4x1000 normal draws, of which the first chain's last `count` are one."""
    x = correct_draws(rng, (4, 1000, 10), TARGETS["Gaussian"](10), sampler)
    x[0, -count:] = x[0, -count]
    return x


def with_a_broken_chain(rng: Rng, x: Array, fault: str, chain: int) -> Array:
    """Give one chain of standardised draws one of the `BROKEN` faults."""
    x, length = x.copy(), x.shape[1]
    if fault == "NaN":
        x[chain, rng.integers(length), 0] = np.nan
    elif fault == "frozen":
        x[chain] = x[chain, 0]
    elif fault == "stall":
        x[chain, length // 4 : length - length // 4] = x[chain, length // 4]
    elif fault == "slow":
        x[chain] = autoregressive(rng, (1, *x.shape[1:]), 0.99)[0]
    else:
        shift, scale = {
            "5 sd away": (5, 1),
            "5 times as wide": (0, 5),
            "a fifth as wide": (0, 0.2),
        }[fault]
        x[chain, :, 0] = shift + scale * x[chain, :, 0]
    return x


def one_slow(rng: Rng, dim: int) -> Array:
    """Draw 4x1000 independent normal draws, but for one parameter with an ESS of 5 a chain."""
    x = rng.standard_normal((4, 1000, dim))
    x[:, :, :1] = autoregressive(rng, (4, 1000, 1), 0.99)
    return x

"""Wrong draws, 4x1000 each, as traces with stored scores."""

from collections.abc import Callable
from typing import Any

import numpy as np

import arviz_nksd as az_nksd
from benchmarks.models.targets import Array, Rng, unadjusted_langevin


def against_normal(x: Array) -> Any:
    """Score draws under the standard normal."""
    return az_nksd.from_arrays(x, -x)


def missing_jacobian(rng: Rng) -> Any:
    """Sample log x for x ~ Gamma(20) without the Jacobian, beside four correct parameters."""
    x = rng.standard_normal((4, 1000, 5))
    scores = -x
    x[..., 0] = np.log(rng.gamma(19, size=(4, 1000)))
    scores[..., 0] = 20 - np.exp(x[..., 0])
    return az_nksd.from_arrays(x, scores)


def one_wrong(rng: Rng, dim: int, shift: Any = 0.0, scale: float = 1.0, length: int = 1000) -> Any:
    """Shift or scale the first of `dim` parameters."""
    x = rng.standard_normal((4, length, dim))
    x[..., 0] = scale * x[..., 0] + shift
    return against_normal(x)


def one_chain_shifted(rng: Rng) -> Any:
    """Shift the first chain by 0.5 sd in one of 10 parameters."""
    return one_wrong(rng, 10, shift=np.array([[0.5], [0], [0], [0]]))


def mean_field_pair(rng: Rng) -> Any:
    """Draw from the best mean-field fit to 100 parameters, two of which are correlated."""
    covariance = np.eye(100)
    covariance[0, 1] = covariance[1, 0] = 0.7
    precision = np.linalg.inv(covariance)
    x = rng.standard_normal((4, 1000, 100)) / np.sqrt(np.diag(precision))
    return az_nksd.from_arrays(x, -x @ precision)


FAULTS: dict[str, Callable[[Rng], Any]] = {
    "unadjusted Langevin, step 0.5, d=10": lambda rng: against_normal(
        unadjusted_langevin(rng, (4, 1000, 10), 0.5)
    ),
    "missing log Jacobian, 1 of 5": missing_jacobian,
    "one sd 15% too large, 1 of 100": lambda rng: one_wrong(rng, 100, scale=1.15),
    "one mean 0.15 sd off, 1 of 100": lambda rng: one_wrong(rng, 100, shift=0.15),
    "mean-field fit, one correlation of 0.7 among 100": mean_field_pair,
}

"""Transforms that standardise a normal effect by what its prior and the data say together.

An effect with the prior Normal(mean, sd), whose likelihood is about exp(pull x - q x^2 / 2), is
about normal with the precision 1 / sd^2 + q, given its mean and sd. Standardising by that normal is
non-centring where q is small, and centring where it is large. A poor q or pull costs only speed.
The idea is that of Kleppe (2019), "Dynamically rescaled Hamiltonian Monte Carlo for Bayesian
hierarchical models". Here a first run gives q.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from arviz_nksd.core.geometry.curvature import StandIn, joint_basis
from arviz_nksd.runtime.arrays import Floats

Prior = Callable[[Sequence[Any]], tuple[Any, Any]]
"""Picks the mean and the sd from the inputs of a random variable."""


def _constant(values: Floats) -> Any:
    return np.asarray(values, dtype=pytensor.config.floatX)


def _conditional(mean: Any, sd: Any, q: Any, pull: Any) -> tuple[Any, Any]:
    """Give the mean and the log sd of the effect, given the parameters of its prior."""
    # With a root of 1 / (1 + q sd^2), PyMC 5 rewrites the graph of a horseshoe without end.
    log_sd = pt.log(sd) - pt.log1p(q * pt.square(sd)) / 2
    return mean + (pull - q * mean) * pt.exp(2 * log_sd), log_sd


class Informed(Transform):
    """For independent elements. An `inner` transform, as of a zero sum, comes first."""

    name, ndim_supp = "informed", 0

    def __init__(self, stand_in: StandIn, shape: tuple[int, ...], prior: Prior, inner: Any) -> None:
        self.q, self.pull = (
            _constant(x.reshape(shape)) for x in (stand_in.diagonal, stand_in.pull)
        )
        self.prior, self.inner = prior, inner
        self.ndim_supp = inner.ndim_supp if inner else 0

    def moments(self, inputs: Sequence[Any]) -> tuple[Any, Any]:
        """Give the mean and log sd by which the effect is standardised."""
        return _conditional(*self.prior(inputs), self.q, self.pull)

    def forward(self, value: Any, *inputs: Any) -> Any:
        """Standardise the effect."""
        mean, log_sd = self.moments(inputs)
        return ((self.inner.forward(value) if self.inner else value) - mean) * pt.exp(-log_sd)

    def backward(self, value: Any, *inputs: Any) -> Any:
        """Undo that."""
        mean, log_sd = self.moments(inputs)
        value = mean + pt.exp(log_sd) * value
        return self.inner.backward(value) if self.inner else value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Give the log Jacobian of `backward`."""
        log_sd = self.moments(inputs)[1]
        return log_sd.sum() if self.inner else log_sd


class Rotation:
    """The change to a basis that is not orthogonal. Its constant Jacobian is left to `Rotated`."""

    ndim_supp = 1

    def __init__(self, basis: Floats) -> None:
        self.basis, self.inverse = _constant(basis), _constant(np.linalg.inv(basis))

    def forward(self, value: Any) -> Any:
        """Give the coefficients of the basis."""
        return pt.dot(value, self.inverse.T)

    def backward(self, value: Any) -> Any:
        """Sum the basis."""
        return pt.dot(value, self.basis.T)


class Rotated(Informed):
    """For a vector with one sd, whose elements are tied by the data or by being a series."""

    def __init__(self, stand_in: StandIn, innovations: Floats, sd: float, prior: Prior) -> None:
        """Take the matrix that turns the effect into independent normals, and their typical sd."""
        basis, of_prior, q = joint_basis(stand_in.curvature[0], innovations, sd)
        self.of_prior, self.q, self.pull = map(_constant, (of_prior, q, stand_in.pull[0] @ basis))
        self.innovations, self.log_det = _constant(innovations @ basis), np.linalg.slogdet(basis)[1]
        self.prior, self.inner, self.ndim_supp = prior, Rotation(basis), 1

    def moments(self, inputs: Sequence[Any]) -> tuple[Any, Any]:
        """Give the mean and log sd of each coefficient of the basis."""
        mean, sd = self.prior(inputs)
        is_one = all(mean.type.broadcastable)
        of_mean = mean * self.innovations.sum(axis=0) if is_one else pt.dot(mean, self.innovations)
        precision = self.of_prior / pt.square(sd) + self.q
        return (self.pull + of_mean / pt.square(sd)) / precision, -pt.log(precision) / 2

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Give the log Jacobian of `backward`."""
        return self.moments(inputs)[1].sum() + _constant(self.log_det)


class ColumnByColumn(Transform):
    """For rows of correlated effects. Each column is standardised given those before it."""

    name, ndim_supp = "informed", 1

    def __init__(self, stand_in: StandIn, centre: Floats) -> None:
        later = np.einsum("bij,bj->bi", np.triu(stand_in.curvature, 1), centre)
        self.q, self.pull = _constant(stand_in.diagonal), _constant(stand_in.pull - later)
        self.ties = _constant(stand_in.curvature)

    def _columns(self, value: Any, inputs: Sequence[Any], is_effect: bool) -> Iterator[list[Any]]:
        """Give each column of the effect, the same standardised, and its log sd."""
        (mean, cov), size = inputs[-2:], self.q.shape[1]
        chol, effects, z = pt.linalg.cholesky(cov.reshape((size, size))), list[Any](), list[Any]()
        for j in range(size):
            own = mean[..., j] + sum(chol[j, k] * z[k] for k in range(j))
            pull = self.pull[:, j] - sum(self.ties[:, j, k] * effects[k] for k in range(j))
            centre, log_sd = _conditional(own, chol[j, j], self.q[:, j], pull)
            given = value[..., j]
            effects.append(given if is_effect else centre + pt.exp(log_sd) * given)
            z.append((effects[j] - own) / chol[j, j])
            yield [effects[j], (effects[j] - centre) * pt.exp(-log_sd), log_sd]

    def forward(self, value: Any, *inputs: Any) -> Any:
        """Standardise the effects."""
        return pt.stack([parts[1] for parts in self._columns(value, inputs, True)], axis=-1)

    def backward(self, value: Any, *inputs: Any) -> Any:
        """Undo that."""
        return pt.stack([parts[0] for parts in self._columns(value, inputs, False)], axis=-1)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Give the log Jacobian of `backward`, for each row."""
        return sum(parts[2] for parts in self._columns(value, inputs, False))

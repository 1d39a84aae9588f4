"""An effect of a hierarchical model, as names and arrays.

A library's adapter reads effects from the model, and `explain` recognises them in the scores. The
diagnosis, the printed lines and the plan of a rewriting all start from this one description.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from arviz_nksd.runtime.arrays import Floats


class Usage(NamedTuple):
    """How the likelihood sees a sampled variable z. By default it sees z itself."""

    has_factor: bool = False
    """Whether it sees ``factor * z``, as it does in a non-centred effect."""
    hidden_scale: str | None = None
    """The variable that is the factor, if the scores show that and the model's graph does not."""
    is_matrix: bool = False
    """Whether the factor is the Cholesky factor of correlated effects."""
    is_transposed: bool = False
    """Whether z has a column for each group, where the effect has a row."""
    is_summed: bool = False
    """Whether it sees the cumulative sums, so that the elements of z are the steps of a walk."""


AS_SAMPLED = Usage()
UNKNOWN_FAMILY = "its prior is of a kind that is not taken"
"""Why an effect that has no family keeps its form."""


class Conjugate(NamedTuple):
    """The counts out of which a family of effects can be summed, and what is then left of them."""

    counts: str
    """The name of the class of their PyTensor operation."""
    distribution: str
    """PyMC's distribution of the counts once the effects are summed out."""
    arguments: str
    """Its arguments as code. The braces name those of the prior, the counts' own number of trials
    as "n", and whatever multiplies the effect as "exposure"."""


class FamilyTraits(NamedTuple):
    """What the diagnosis says of a family of effects."""

    standard: str = ""
    """PyMC's call for its member with a location of zero and a scale of one, if it has those. The
    braces take the variable's name, its size and the prior's other arguments."""
    link: str = ""
    """The function of ``pm.math`` that turns the shifted and scaled member into the effect."""
    has_scale_in_location: bool = False
    """Whether a scale moves its unconstrained values as a whole, as it does a logarithm."""
    has_concentration: bool = False
    """Whether its funnel's neck is where a concentration is large, not where a scale is small."""
    summed_out: Conjugate | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Effect:
    """A variable and its prior, at some draws.

    Each array has a leading axis for the draws, and broadcasts to `sampled`.
    """

    name: str
    family: str
    """The kind of its prior, as `Structure.families` names it; empty for any other kind."""
    sampled: Floats
    """Its unconstrained values. Correlated effects have a row for each group."""
    location: Floats
    """The mean of its prior. For a series, this and `scale` are those of its innovations. For a
    prior that is not normal, they are a rough centre and spread of the unconstrained values."""
    scale: Floats
    """The sd of its prior, or the covariance of each row if it `has_covariance`."""
    factor: Floats
    """What multiplies it before the likelihood sees it. That is one unless it is non-centred,
    and NaN if only the variables behind it are known."""
    lags: tuple[Floats, ...] = ()
    """The weights with which a value and those before it sum to an innovation, if they are known.
    Only a series has more than one."""
    usage: Usage = AS_SAMPLED
    has_covariance: bool = False
    sums_to_zero: bool = False
    is_bounded: bool = False
    parents: tuple[str, ...] = ()
    """The free variables that its prior depends on."""
    location_parents: tuple[str, ...] = ()
    scale_parents: tuple[str, ...] = ()
    factor_parents: tuple[str, ...] = ()
    """These three name the free variables behind `location`, `scale` and `lags`, and `factor`."""

    @property
    def size(self) -> int:
        """The number of its elements."""
        return int(self.sampled[0].size)

    @property
    def scales(self) -> tuple[str, ...]:
        """The free variables that its spread depends on, through its prior or its factor."""
        return tuple(dict.fromkeys([*self.scale_parents, *self.factor_parents]))

    @property
    def order(self) -> int:
        """On how many earlier values the prior of each value depends."""
        return max(len(self.lags) - 1, 0)

    @property
    def is_series(self) -> bool:
        """Whether the likelihood sees a series, by its prior or by its cumulative sums."""
        return self.order > 0 or self.usage.is_summed

    @property
    def has_rows(self) -> bool:
        """Whether the elements of each row are correlated, by its prior or by its factor."""
        return self.has_covariance or self.usage.is_matrix

    @property
    def is_correlated_vector(self) -> bool:
        """Whether it is just one such row, as a Gaussian process is."""
        return self.has_rows and self.sampled.ndim == 2

    @property
    def is_hierarchical(self) -> bool:
        """Whether it is a true effect, and not a coefficient whose prior has a fixed spread.

        The scale of a bounded prior may be the location of its unconstrained values.
        """
        is_learned = self.scales if self.family and not self.is_bounded else self.parents
        return self.size > 1 and bool(is_learned or self.is_series)

    @property
    def sds(self) -> Floats:
        """The sd that the prior gives each element or innovation, once it has its factor."""
        if self.usage.is_matrix:
            return np.asarray(np.linalg.norm(self.factor, axis=2)[:, None])
        if self.has_covariance:
            return np.asarray(np.einsum("n...ii->n...i", self.scale) ** 0.5)
        return abs(self.factor * self.scale)


class Hierarchy(NamedTuple):
    """What an adapter reads from a model, at some draws."""

    effects: list[Effect]
    """Every variable that has no bounds, and the bounded effects. Many of the former are mere
    coefficients, with a fixed prior."""
    top_scales: Mapping[str, Floats]
    """The draws of the positive variables whose priors depend on no other variable."""
    on_data: frozenset[str]
    """The free variables whose priors depend on data that the user can replace."""
    unread: Mapping[str, str]
    """The variables that may be effects but cannot be read, and why."""
    gradient: Callable[[Floats], Floats]
    """Gives the model's gradient at some points, with each effect's prior replaced by the normal
    of its location and scale. What is left beside those normals is then the rest of the model."""


def padded(values: Floats, ndim: int) -> Floats:
    """Add axes after the first, so that each draw broadcasts as it does in the model."""
    return values.reshape(len(values), *[1] * (ndim - values.ndim), *values.shape[1:])

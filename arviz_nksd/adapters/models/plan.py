"""The plan of a rewriting, which `cure` makes and a library's adapter applies.

It holds only names, numbers and arrays, so it suits any copy of the model that it was made for.

What the rest of the model says about an effect x is approximated by a normal in information form,
``exp(information . x - x . curvature . x / 2)``. Given its prior's location and scale, x is then
about normal, and it is sampled as the standard normal behind that. A poor approximation costs only
speed, since the map is one to one whatever the numbers are.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from arviz_nksd.adapters.models.effects import Usage
from arviz_nksd.runtime.arrays import Floats, Ints


class Stage(NamedTuple):
    """A linear map that replaces some elements of a vector, one stretch of them at a time."""

    positions: Ints
    matrices: Floats
    """One for each stretch. It takes that stretch and the knots that begin the next one."""
    inverses: Floats

    @property
    def windows(self) -> Ints:
        """For each matrix, the elements that it takes. One beyond the last stands for zero."""
        count, rows, columns = self.matrices.shape[-3:]
        starts = rows * np.arange(count)[:, None]
        return np.minimum(starts + np.arange(columns), len(self.positions))


class JointBasis(NamedTuple):
    """A basis in which both the prior of a vector and its likelihood are almost diagonal."""

    stages: tuple[Stage, ...]
    """The maps that turn coefficients into the vector, the coarsest first."""
    products: Floats
    """For each pair of lags and each coefficient, the inner product of the two lagged columns."""
    sums: Floats
    """For each lag and each coefficient, the sum of the lagged column."""


class Followed(NamedTuple):
    """A variable that moves the conditional mean of an effect, as an intercept does."""

    name: str
    usage: Usage
    coupling: Floats
    """How the effect's information falls as that variable rises: (element, its element)."""


class Standardisation(NamedTuple):
    """The new form of one variable."""

    name: str
    usage: Usage
    curvature: Floats
    """It has the variable's shape, or is a matrix for each row of correlated effects."""
    information: Floats
    """It has the variable's shape, and holds where all the `followed` variables are zero."""
    followed: tuple[Followed, ...]
    noise: str | None
    """The sd whose inverse square multiplies the curvature and the information, if any."""
    basis: JointBasis | None
    """If there is one, the arrays above are those of the coefficients in it."""


class Member(NamedTuple):
    """One of the variables of a joint form."""

    name: str
    usage: Usage
    shape: tuple[int, ...]
    """The shape of its unconstrained values. That of a scalar is (1,)."""


class JointStandardisation(NamedTuple):
    """The new form of variables whose couplings with each other move with their scales.

    The arrays are of their elements side by side. A member whose location depends on other members
    counts as its distance from that location.
    """

    members: tuple[Member, ...]
    """Each is standardised given those after it, with those before it summed out."""
    curvature: Floats
    """It is a full matrix."""
    information: Floats
    followed: tuple[Followed, ...]
    noise: str | None


class RewritingPlan(NamedTuple):
    """The variables that get a new form, and the effects that do not."""

    standardisations: tuple[Standardisation, ...]
    """No variable follows itself, at any remove."""
    left_alone: Mapping[str, str]
    """The effects that keep their form, and why."""
    joint: tuple[JointStandardisation, ...] = ()

    @property
    def changed(self) -> tuple[str, ...]:
        """The names of the variables that get a new form."""
        joined = [member.name for form in self.joint for member in reversed(form.members)]
        return (*joined, *(form.name for form in self.standardisations))

    @property
    def followed(self) -> tuple[str, ...]:
        """The names of the variables that a new form follows."""
        followed = [form.followed for form in self.standardisations]
        followed += [form.followed for form in self.joint]
        return tuple(other.name for others in followed for other in others)

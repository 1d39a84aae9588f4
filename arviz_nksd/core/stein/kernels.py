"""Radial base kernels and the median heuristic."""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from arviz_nksd.runtime.arrays import Floats, Ints
from arviz_nksd.runtime.errors import NKSDError, require_between
from arviz_nksd.runtime.jit import jit

MEDIAN_DRAWS = 300
"""The draws behind the median heuristic. More would steady the width, at a quadratic cost."""
_ROUNDING = 1e-13
"""A squared distance below this share of the two squared norms is only rounding."""


class Profile(NamedTuple):
    """A kernel as ``exp(log_height) * f(r^2 / width^2)``.

    f(u) is (1 + u)^-beta, or exp(-u) when `beta` is infinite. Keeping the height apart lets a
    large beta be used without underflow.
    """

    width: float
    beta: float
    log_height: float = 0.0


@dataclass(frozen=True)
class IMQ:
    r"""The inverse multiquadric kernel :math:`(c^2 + r^2)^{-\beta}`.

    Parameters
    ----------
    c : float, optional
        Width, in preconditioned coordinates. The default is the median distance between draws.
    beta : float, default 0.5
        Positive exponent.

    References
    ----------
    Gorham and Mackey (2017), "Measuring sample quality with kernels".

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> x = np.random.default_rng(1).normal(0.3, 1, size=(1000, 2))
    >>> az_nksd.ksd_test(x, -x, kernel=az_nksd.IMQ(c=1.0)).p_value < 0.01
    True
    """

    c: float | None = None
    beta: float = 0.5

    def __post_init__(self) -> None:
        if self.c is not None:
            require_between("c", self.c, 0)
        require_between("beta", self.beta, 0)


@dataclass(frozen=True)
class Gaussian:
    r"""The Gaussian kernel :math:`\exp(-\gamma r^2)`.

    Parameters
    ----------
    gamma : float, optional
        Inverse squared width, in preconditioned coordinates. The default is
        :math:`1 / (2 m^2)`, with :math:`m` the median distance between draws.

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> x = np.random.default_rng(1).normal(0.3, 1, size=(1000, 2))
    >>> az_nksd.ksd_test(x, -x, kernel=az_nksd.Gaussian(gamma=0.5)).p_value < 0.01
    True
    """

    gamma: float | None = None

    def __post_init__(self) -> None:
        if self.gamma is not None:
            require_between("gamma", self.gamma, 0)


Kernel: TypeAlias = IMQ | Gaussian


def require_kernel(kernel: object) -> None:
    """Refuse anything but an instance of one of the kernels."""
    if not isinstance(kernel, Kernel):
        raise NKSDError(f"kernel must be IMQ(...) or Gaussian(...); got {kernel!r}.")


def kernel_profile(kernel: Kernel, draws: Floats) -> Profile:
    """Fix the kernel's width, by the median heuristic on `draws` if it has none."""
    if isinstance(kernel, Gaussian):
        width = kernel.gamma**-0.5 if kernel.gamma else 2**0.5 * median_distance(draws)
        return Profile(float(width), np.inf)
    width = kernel.c or median_distance(draws)
    return Profile(float(width), float(kernel.beta), float(-2 * kernel.beta * np.log(width)))


def median_rows(size: int) -> Ints:
    """Choose the draws for the median heuristic. They depend on nothing but the sample's size."""
    return np.random.default_rng(size).choice(size, min(size, MEDIAN_DRAWS), replace=False)


def median_distance(draws: Floats) -> float:
    """Give the median distance between distinct draws, or 1 if there are none."""
    squares = np.empty(len(draws) * (len(draws) - 1) // 2)
    count = _list_squared_distances(draws @ draws.T, squares)
    squares = squares[:count]
    if not squares.size:
        return 1.0
    middle = squares.size // 2
    squares.partition(middle)
    lower = squares[middle] if squares.size % 2 else squares[:middle].max()
    return float(np.sqrt(lower) + np.sqrt(squares[middle])) / 2


@jit
def _list_squared_distances(gram: Floats, squares: Floats) -> int:
    """Put the squared distances that exceed rounding in `squares`, and give their number."""
    count = 0
    for i in range(len(gram)):
        for j in range(i):
            norms = gram[i, i] + gram[j, j]
            squares[count] = norms - 2 * gram[i, j]
            # Without a branch: a distance that is not counted is overwritten by the next.
            count += squares[count] > _ROUNDING * norms
    return count

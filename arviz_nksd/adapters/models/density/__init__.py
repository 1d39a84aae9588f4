"""A log density that the user wrote as a function."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from arviz_nksd.adapters.models.density.binding import bind_density
from arviz_nksd.adapters.models.interface import Binding
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.errors import NKSDError

DESCRIPTION = "a function wrapped in Density"


@dataclass(frozen=True)
class Density:
    """A log density, to pass as the `model` of any function.

    The draws are tested as they are, with no transform. Variables of an integer or boolean type
    are discrete. A variable that the density does not depend on is named as not tested.

    Parameters
    ----------
    log_density : callable
        Takes one draw and returns its log density, up to a constant; ``-inf`` outside the support.
        The draw is a dict keyed like the posterior, or an array if `idata` is a bare array. It is
        also called away from the draws, where an exception or NaN counts as zero density.
    gradient : callable or "jax", optional
        Takes one draw and returns the gradient of the log density, in the form of the draw.
        ``"jax"`` differentiates and compiles `log_density` with JAX. With None, only the tests by
        moves are run.
    vectorized : bool, default False
        The functions take many draws at once, along a first axis, and return as many results.

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> normal = az_nksd.Density(lambda x: -x @ x / 2, lambda x: -x)
    >>> draws = np.random.default_rng(1).normal(0.3, 1, size=(4, 500, 2))
    >>> az_nksd.summary(draws, normal).loc["pooled", "verdict"]
    'fail'
    """

    log_density: Callable[[Any], Any]
    gradient: Callable[[Any], Any] | Literal["jax"] | None = None
    _: KW_ONLY
    vectorized: bool = False

    def __post_init__(self) -> None:
        gradient = self.gradient
        if not callable(self.log_density):
            raise NKSDError(
                f"log_density must be a function of a draw; got {type(self.log_density).__name__}."
            )
        if not (gradient is None or callable(gradient) or str(gradient) == "jax"):
            got = repr(gradient) if isinstance(gradient, str) else type(gradient).__name__
            raise NKSDError(
                f'gradient must be a function of a draw, "jax" or None; got {got}. For gradients '
                "that are already computed, use from_arrays."
            )
        if self.vectorized not in (True, False):
            raise NKSDError(f"vectorized must be True or False; got {self.vectorized!r}.")


def recognises(model: Any) -> bool:
    """Tell whether `model` is a `Density`."""
    return isinstance(model, Density)


def bind(trace: Trace, model: Any, check_model: bool) -> Binding:
    """Take the trace's variables as the density's."""
    return bind_density(trace, model.log_density, model.gradient, model.vectorized)

"""A log density that the user wrote as a function, and its binding to a trace."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from importlib.util import find_spec
from typing import Any, Literal

import numpy as np

from arviz_nksd.adapters.models.density.model import DensityModel, DrawFormat, PlainDensity
from arviz_nksd.adapters.models.interface import Binding
from arviz_nksd.adapters.traces.arrays import is_bare
from arviz_nksd.adapters.traces.chunks import at_draw, draw_labels
from arviz_nksd.adapters.traces.layout import Layout, Variable
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.arrays import Floats, Lazy, compute
from arviz_nksd.runtime.errors import NKSDError

DESCRIPTION = "a function wrapped in Density"
TRIAL_DRAWS = 4
"""The number of draws at which the density's precision and variables are found. More would be
surer, and each costs four evaluations for every variable."""
FAR_FACTOR = 1e3
"""At this many times a variable's size a flat prior has ended. Further, more functions overflow."""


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
    """Bind the functions to those of the trace's variables that the density depends on."""
    log_density = model.log_density
    vectorized = model.vectorized
    variables = _variables(trace)
    arrays = {name: trace.values(trace.data[name], layout) for name, _, layout in variables}
    discrete = {name: array for name, array in arrays.items() if array.dtype.kind != "f"}
    types = {name: bool if array.dtype == bool else int for name, array in discrete.items()}
    ranges = {name: _range(array) for name, array in discrete.items()}
    draws = np.linspace(0, trace.length - 1, TRIAL_DRAWS).astype(int)
    trial_values = compute(*(array[0][draws] for array in arrays.values()))
    trial = dict(zip(arrays, trial_values, strict=True))

    def build(unused: list[str], gradient: Any) -> DensityModel:
        draw_format = DrawFormat(
            variables=tuple(v for v in variables if v.name not in unused),
            discrete={name: kind for name, kind in types.items() if name not in unused},
            bare=is_bare(trace) and len(variables) == 1,
            unused={
                name: trial[name][0].reshape(layout.shape)
                for name, _, layout in variables
                if name in unused
            },
        )
        if not isinstance(gradient, str):
            return PlainDensity(draw_format, ranges, log_density, gradient, vectorized)
        if find_spec("jax") is None:
            raise NKSDError('gradient="jax" needs the jax package. Install arviz-nksd[jax].')
        from arviz_nksd.adapters.models.density.jax_density import JaxDensity
        from arviz_nksd.adapters.models.jax_rows import require_enough_precision

        require_enough_precision(arrays)
        try:
            return JaxDensity(draw_format, ranges, log_density, vectorized)
        except NKSDError as error:
            raise at_draw(draw_labels(trace), 0, 0, error) from error

    # The user's gradient may leave out the unused variables, so it waits until they are known.
    gradient = model.gradient
    bound = build([], None if callable(gradient) else gradient)
    points = bound.unconstrain(list(trial.values())).points
    values = bound.evaluate(points).log_density
    inside = np.isfinite(values)
    values = values[inside]
    unused = _unused(bound, points[inside], values)
    if unused or callable(gradient):
        bound = build(unused, gradient)
    with np.errstate(over="ignore"):
        is_single_precision = (values.astype(np.float32) == values).all()
    if is_single_precision:
        bound.epsilon = float(np.finfo(np.float32).eps)
    return Binding(bound, trace, [arrays[name] for name in bound.columns], tuple(unused))


def _variables(trace: Trace) -> list[Variable]:
    """List the variables that hold draws of numbers, the continuous ones first."""
    arrays = {name: trace.data[name] for name in trace.numeric_names if trace.data[name].size}
    if not arrays:
        raise NKSDError(f"The trace's {trace.name} holds no draws of real numbers.")
    names = sorted(arrays, key=lambda name: arrays[name].dtype.kind != "f")
    return [Variable(name, name, Layout.of(arrays[name], trace.sample_dims)) for name in names]


def _range(array: Lazy) -> tuple[float, float]:
    if array.dtype == bool:
        return 0.0, 1.0
    low, high = compute(array.min(), array.max())
    return float(low), float(high)


def _unused(model: DensityModel, points: Floats, values: Floats) -> list[str]:
    """Find the variables, such as derived ones, that change nothing whatever they are set to."""
    if len(model.variables) == 1 or not len(points):
        return []
    unused = []
    for name, columns in model.columns.items():
        x = points[:, columns]
        far = FAR_FACTOR * (1 + abs(x))
        others = [np.roll(x, 1, axis=0), far, -far, 0 * x if name in model.fixed else np.nan]
        for other in others:
            moved = points.copy()
            moved[:, columns] = other
            if (model.evaluate(moved).log_density != values).any():
                break
        else:
            unused.append(name)
    if len(unused) == len(model.variables):
        raise NKSDError(f"log_density depends on none of the variables: {', '.join(unused)}.")
    return unused

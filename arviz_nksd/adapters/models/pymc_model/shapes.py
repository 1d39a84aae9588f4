"""The shapes that a PyMC model's free variables have with its present data."""

import pymc as pm

from arviz_nksd.adapters.models.pymc_model.cache import cached, pytensor_lock
from arviz_nksd.adapters.models.pymc_model.graphs import shape_function
from arviz_nksd.adapters.models.pymc_model.variables import free_variables

Shape = tuple[int, ...]


def both_shapes(model: pm.Model) -> dict[str, tuple[Shape, Shape]]:
    """Give the shape of each free variable, and that of its unconstrained value."""
    free = cached(model, "variables", lambda: free_variables(model))
    with pytensor_lock:
        outputs = cached(model, "shapes", lambda: shape_function(model, free))()
    shapes = [tuple(map(int, shape)) for shape in outputs]
    pairs = zip(shapes[::2], shapes[1::2], strict=True)
    return {variable.name: pair for variable, pair in zip(free, pairs, strict=True)}


def shapes_of(model: pm.Model) -> dict[str, Shape]:
    """Give the shape of each free variable."""
    return {name: shape for name, (shape, _) in both_shapes(model).items()}

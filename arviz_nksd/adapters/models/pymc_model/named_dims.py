"""Transforms for the variables of ``pymc.dims``, which PyMC's usual ones cannot be applied to."""

from typing import Any

import numpy as np
from pymc.dims.distributions import transforms
from pymc.distributions.transforms import _default_transform
from pytensor.xtensor import as_xtensor


def default_transform(rv: Any) -> Any:
    """Give the transform that the same distribution has outside ``pymc.dims``; None if none."""
    node = rv.owner
    while type(node.op).__name__ == "Transpose":
        node = node.inputs[0].owner
    if not hasattr(node.op, "core_op"):
        return None
    usual = _default_transform(node.op.core_op, rv)
    core_dims = node.op.core_dims[1]
    match getattr(usual, "name", None):
        case "log":
            return transforms.log_transform
        case "logodds":
            return transforms.log_odds_transform
        case "circular":
            return interval(-np.pi, np.pi)
        case "simplex":
            return transforms.SimplexTransform(core_dims[0])
        case "zerosum":
            return transforms.ZeroSumTransform(core_dims)
        case "interval" if hasattr(transforms, "IntervalTransform"):
            # PyMC picks the bounds from among (rng, size, *parameters), as plain tensors.
            named = {x.values: x for x in node.inputs[1 + len(node.op.extra_dims) :]}
            bounds = usual.args_fn(None, None, *named)
            return interval(*(named.get(bound, bound) for bound in bounds))
    return None


def interval(lower: Any, upper: Any) -> Any:
    """Make an interval transform whose bounds may be other variables, or None."""
    transform = transforms.IntervalTransform(-np.inf, np.inf)  # It would refuse variables.
    if lower is not None:
        transform.lower = as_xtensor(lower)
    if upper is not None:
        transform.upper = as_xtensor(upper)
    return transform

"""The variables of ``pymc.dims``, which PyMC's usual transforms cannot be applied to."""

from collections.abc import Collection
from copy import copy
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.dims.distributions import transforms
from pymc.distributions.transforms import _default_transform
from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pytensor.tensor import TensorVariable
from pytensor.xtensor import as_xtensor

from arviz_nksd.adapters.models.pymc_model.effect_families import family_of, prior_node
from arviz_nksd.adapters.models.pymc_model.variables import aligned, has_named_dims


def default_transform(rv: Any) -> Any:
    """Give the transform that the same distribution has outside ``pymc.dims``; None if none."""
    node = prior_node(rv)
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


def with_plain_variables(model: pm.Model, names: Collection[str]) -> pm.Model:
    """Copy a model, with ordinary PyMC variables in the place of these, as far as that can be done.

    They keep their priors, their axes and their unconstrained values, and the rest of the model
    still sees them with named dimensions. So one kind of transform serves both kinds of variable.
    """
    graph, copies = fgraph_from_model(model)
    for rv in model.free_RVs:
        if rv.name not in names or not _can_be_plain(model, rv):
            continue
        registration = copies[rv].owner
        named, value, *dims = registration.inputs
        plain = _plain_variable(named)
        plain.name = rv.name
        register = copy(registration.op)
        unconstrained = plain
        if register.transform is not None:
            register.transform = _default_transform(plain.owner.op, plain)
            unconstrained = register.transform.forward(plain, *plain.owner.inputs)
        registered = register(plain, unconstrained.type(name=value.name), *dims)
        graph.replace(copies[rv], as_xtensor(registered, dims=rv.dims), import_missing=True)
    return model_from_fgraph(graph, mutate_fgraph=True)


def _can_be_plain(model: pm.Model, rv: Any) -> bool:
    """Tell whether a variable has a family, the transform of that, and its core dimensions last."""
    family = family_of(rv)
    if family is None or not has_named_dims(rv):
        return False
    transform = model.rvs_to_transforms[rv]
    core_dims = prior_node(rv).op.core_dims[1]
    is_usual = transform is None or transform.name == family.transform
    return is_usual and rv.dims[rv.ndim - len(core_dims) :] == core_dims


def _plain_variable(rv: Any) -> TensorVariable:
    """Write a variable with the same prior, whose axes are in the order of this one's dims."""
    node = prior_node(rv)
    core_dims_of_parameters, core_dims = node.op.core_dims
    batch_dims = rv.dims[: rv.ndim - len(core_dims)]
    parameters = node.inputs[1 + len(node.op.extra_dims) :]
    lengths = dict(zip(node.op.extra_dims, node.inputs[1:], strict=False))
    for parameter in parameters:
        lengths |= dict(zip(parameter.dims, parameter.values.shape, strict=True))

    size = pt.as_tensor([lengths[dim] for dim in batch_dims], dtype="int64")
    pairs = zip(parameters, core_dims_of_parameters, strict=True)
    inputs = [aligned(parameter, (*batch_dims, *its_dims)) for parameter, its_dims in pairs]
    rng = pytensor.shared(np.random.default_rng())
    return node.op.core_op.make_node(rng, size, *inputs).outputs[1]

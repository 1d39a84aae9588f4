"""The three functions that are compiled from a model: shapes, transforms, and the density."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs, replace_vars_in_graphs, rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import vectorize_graph

from arviz_nksd.adapters.pymc_model.variables import Free
from arviz_nksd.core.errors import NKSDError

Shape = tuple[int, ...]


def _interpret(inputs: list[Any], outputs: list[Any]) -> Any:
    """Build a function that runs on NumPy: milliseconds, where compiling takes seconds."""
    return pytensor.function(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")


def _tensor(variable: Any) -> Any:
    """Drop the named dimensions of a ``pymc.dims`` variable."""
    return variable if isinstance(variable, pt.TensorVariable) else variable.values


def _observed(model: pm.Model) -> dict[Any, Any]:
    return {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}


def _forward(free: Free, value: Any) -> Any:
    return value if free.transform is None else free.transform.forward(value, *free.rv.owner.inputs)


def _backward(free: Free, value: Any) -> Any:
    return (
        value if free.transform is None else free.transform.backward(value, *free.rv.owner.inputs)
    )


def _substitute(graph: Any, replacements: dict[Any, Any]) -> Any:
    return replace_vars_in_graphs([graph], replacements)[0]


def shape_function(model: pm.Model, variables: Sequence[Free]) -> Any:
    """Build a function that gives each variable's shape, then its unconstrained shape."""
    values = [value for free in variables for value in (free.rv, _forward(free, free.rv))]
    shapes = [_tensor(value).shape for value in values]
    return _interpret([], replace_vars_in_graphs(shapes, _observed(model)))


def transform_function(
    model: pm.Model, variables: Sequence[Free], unconstrained: Sequence[bool]
) -> tuple[Any, bool]:
    """Build a function from stored values to unconstrained ones and back, two outputs a variable.

    `unconstrained` tells which variables are stored that way already. Also return whether the
    function takes many draws at once.
    """
    # A bound may depend on any other variable. One left in the graph would be drawn afresh.
    pairs = list(zip(variables, unconstrained, strict=True))
    inputs = [(_forward(free, free.rv) if is_value else free.rv).type() for free, is_value in pairs]
    replacements, outputs = _observed(model), []
    for (free, is_value), stored in sorted(zip(pairs, inputs, strict=True), key=lambda p: p[0][1]):
        back = _substitute(_backward(free, stored), replacements) if is_value else stored
        replacements[free.rv] = free.rv.type.filter_variable(back)
    for (free, is_value), stored in zip(pairs, inputs, strict=True):
        value = stored if is_value else _forward(free, stored)
        outputs += [_tensor(value), _tensor(stored if is_value else _backward(free, value))]
    outputs = replace_vars_in_graphs(outputs, replacements)
    if not all(isinstance(stored, pt.TensorVariable) for stored in inputs):
        return _interpret(inputs, outputs), False  # pymc.dims graphs do not vectorise.
    batches = [pt.tensor(dtype=stored.dtype, shape=(None, *stored.type.shape)) for stored in inputs]
    return _interpret(
        batches, vectorize_graph(outputs, dict(zip(inputs, batches, strict=True)))
    ), True


def density_function(model: pm.Model, variables: Sequence[Free], shapes: Sequence[Shape]) -> Any:
    """Compile a function of the tested values, flat, and of the held ones if there are any.

    It returns the log density, the model's own (which lacks the Jacobians that we add), and the
    gradient, as one vector.
    """
    logp, jacobian, values = _log_density(model, variables)
    point = {value.name: np.empty(shape) for value, shape in zip(values, shapes, strict=True)}
    tested = sum(free.left_out is None for free in variables)
    terms, inputs = [logp, jacobian], list[Any]()
    for group in filter(None, (values[:tested], values[tested:])):
        joined, flat = join_nonshared_inputs(point, terms, group)
        terms, inputs = list(joined), [*inputs, flat]
    logp, jacobian = rewrite_pregrad(terms[0]), terms[1]
    if any(free.added for free in variables):
        jacobian = rewrite_pregrad(jacobian)
    try:
        gradient = pt.grad(logp + jacobian, inputs[0], disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError) as error:
        raise _no_gradient(model, variables) from error
    output = pt.concatenate([pt.stack([logp + jacobian, logp]), gradient])
    function = pm.compile(inputs, output, on_unused_input="ignore")
    function.trust_input = True
    return function


def _log_density(model: pm.Model, variables: Sequence[Free]) -> tuple[Any, Any, list[Any]]:
    """Give the model's log density, the Jacobian of our transforms, and the values they take."""
    # PyMC 5 lists each observed variable again whenever it samples the posterior predictive.
    logp = model.logp(list(dict.fromkeys([*model.basic_RVs, *model.potentials])), jacobian=True)
    jacobian, values, replacements = pt.zeros((), logp.dtype), [], dict[Any, Any]()
    for free in variables:
        own = value = model.rvs_to_values[free.rv]
        if free.added:
            value = _forward(free, free.rv).type(name=free.value_name)
            term = free.transform.log_jac_det(value, *free.rv.owner.inputs).sum()
            back, term = model.replace_rvs_by_values([_backward(free, value), term])
            back = _substitute(back, replacements)
            replacements[own] = own.type.filter_variable(back.astype(own.dtype))
            jacobian += term
        values.append(value)
    if replacements:
        logp, jacobian = replace_vars_in_graphs([logp, jacobian], replacements)
    return logp, jacobian, values


def _no_gradient(model: pm.Model, variables: Sequence[Free]) -> NKSDError:
    names = []
    for free in variables:
        try:
            if free.left_out is None:
                model.dlogp([free.rv])
        except (NotImplementedError, NullTypeGradError):
            names.append(repr(free.name))
    return NKSDError(
        f"The model's log density has no gradient with respect to {', '.join(names)}, as with a "
        "Simulator or a wrapped Python function. Give that Op a gradient, or compute the scores "
        "yourself and use from_arrays."
    )

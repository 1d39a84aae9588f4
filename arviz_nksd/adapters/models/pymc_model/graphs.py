"""The functions that are built from a model: shapes, transforms both ways, and the density."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs, replace_vars_in_graphs, rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph

from arviz_nksd.adapters.models.pymc_model.cache import pytensor_lock
from arviz_nksd.adapters.models.pymc_model.rows import RowFunction
from arviz_nksd.adapters.models.pymc_model.variables import FreeVariable, precision
from arviz_nksd.adapters.rounding import nudge
from arviz_nksd.runtime.arrays import Floats

Shape = tuple[int, ...]
LOG_DENSITY, SAMPLER_DENSITY, GRADIENT = 0, 1, slice(2, None)
"""The parts of the vector that `density_function` returns."""


class BatchFunction(NamedTuple):
    """A function of one draw of each free variable, applied to many draws."""

    function: Any
    vectorised: bool

    def __call__(self, arrays: list[Floats]) -> list[Floats]:
        """Map arrays shaped (draw, ...) to arrays shaped (draw, ...)."""
        typed = zip(arrays, self.function.maker.fgraph.inputs, strict=False)
        inputs, count = [array.astype(variable.dtype) for array, variable in typed], len(arrays[0])
        with pytensor_lock:
            if self.vectorised:
                outputs = self.function(*inputs)
            else:
                draws = [self.function(*(x[row, ...] for x in inputs)) for row in range(count)]
                outputs = list(zip(*draws, strict=True))
        return [np.asarray(output, dtype=float) for output in outputs]


def _interpret(inputs: list[Any], outputs: list[Any]) -> Any:
    """Build a function that runs on NumPy: milliseconds, where compiling takes seconds."""
    return pytensor.function(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")


def _tensor(variable: Any) -> Any:
    """Drop the named dimensions of a ``pymc.dims`` variable."""
    return variable if isinstance(variable, pt.TensorVariable) else variable.values


def _observed(model: pm.Model) -> dict[Any, Any]:
    return {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}


def _forward(free: FreeVariable, value: Any) -> Any:
    return value if free.transform is None else free.transform.forward(value, *free.rv.owner.inputs)


def _backward(free: FreeVariable, value: Any) -> Any:
    return (
        value if free.transform is None else free.transform.backward(value, *free.rv.owner.inputs)
    )


def _substitute(graph: Any, replacements: dict[Any, Any]) -> Any:
    return replace_vars_in_graphs([graph], replacements)[0]


def shape_function(model: pm.Model, variables: Sequence[FreeVariable]) -> Any:
    """Build a function that gives each variable's shape, then its unconstrained shape."""
    values = [value for free in variables for value in (free.rv, _forward(free, free.rv))]
    shapes = [_tensor(value).shape for value in values]
    return _interpret([], replace_vars_in_graphs(shapes, _observed(model)))


def transform_function(
    model: pm.Model, variables: Sequence[FreeVariable], unconstrained: Sequence[bool]
) -> BatchFunction:
    """Build a function from stored values to the three outputs that `support_status` takes.

    `unconstrained` tells which variables are stored that way already.
    """
    # A bound may depend on any other variable. One left in the graph would be drawn afresh.
    pairs = list(zip(variables, unconstrained, strict=True))
    inputs = [(_forward(free, free.rv) if is_value else free.rv).type() for free, is_value in pairs]
    replacements, outputs = _observed(model), list[Any]()
    for (free, is_value), stored in sorted(zip(pairs, inputs, strict=True), key=lambda p: p[0][1]):
        back = _substitute(_backward(free, stored), replacements) if is_value else stored
        replacements[free.rv] = free.rv.type.filter_variable(back)
    for (free, is_value), stored in zip(pairs, inputs, strict=True):
        value = stored if is_value else _forward(free, stored)
        backs = [stored, stored]
        if not is_value and free.transform is not None:
            nudged = nudge(value, precision([free])).astype(value.dtype)
            backs = [_backward(free, value), _backward(free, nudged)]
        outputs += map(_tensor, (value, *backs))
    return _on_batches(inputs, replace_vars_in_graphs(outputs, replacements))


def constrain_function(
    model: pm.Model, variables: Sequence[FreeVariable], names: Sequence[str]
) -> BatchFunction:
    """Build a function from unconstrained values to the model's variables called `names`."""
    inputs = {free.rv: _forward(free, free.rv).type() for free in variables}
    replacements = _observed(model)
    for free in sorted(variables, key=lambda free: model.free_RVs.index(free.rv)):
        back = _substitute(_backward(free, inputs[free.rv]), replacements)
        replacements[free.rv] = free.rv.type.filter_variable(back.astype(free.rv.dtype))
    outputs = replace_vars_in_graphs([_tensor(model[name]).copy() for name in names], replacements)
    return _on_batches(list(inputs.values()), outputs)


def prior_function(model: pm.Model, variables: Sequence[FreeVariable]) -> Any:
    """Build a function that draws `variables` from their priors, unconstrained."""
    values = [_tensor(_forward(free, free.rv)) for free in variables]
    return pm.compile([], replace_vars_in_graphs(values, _observed(model)), mode="FAST_COMPILE")


def _on_batches(inputs: list[Any], outputs: list[Any]) -> BatchFunction:
    if not all(isinstance(value, pt.TensorVariable) for value in inputs):
        return BatchFunction(_interpret(inputs, outputs), vectorised=False)  # As for pymc.dims.
    batches = [pt.tensor(dtype=value.dtype, shape=(None, *value.type.shape)) for value in inputs]
    batched = vectorize_graph(outputs, dict(zip(inputs, batches, strict=True)))
    # An output that depends on no input has not gained the leading axis.
    batched = [
        new if new.ndim > old.ndim else pt.repeat(new[None], batches[0].shape[0], axis=0)
        for old, new in zip(outputs, batched, strict=True)
    ]
    return BatchFunction(_interpret(batches, batched), vectorised=True)


def density_function(
    model: pm.Model, variables: Sequence[FreeVariable], shapes: Sequence[Shape]
) -> tuple[RowFunction, frozenset[str]]:
    """Compile a function of the tested values and of the fixed ones, each flat and perhaps empty.

    It returns the log density, the model's own (which lacks the Jacobians that we add), and the
    gradient, as one vector. Also name the variables that have no gradient, for which it is zero.
    """
    logp, jacobian, values = _log_density(model, variables)
    try:
        return _compile_density(logp, jacobian, values, variables, shapes, []), frozenset()
    except (NotImplementedError, NullTypeGradError):
        lacking = [
            free.left_out is None and not _has_gradient(logp + jacobian, value)
            for free, value in zip(variables, values, strict=True)
        ]
    names = frozenset(free.name for free, lacks in zip(variables, lacking, strict=True) if lacks)
    constant = [value for value, lacks in zip(values, lacking, strict=True) if lacks]
    return _compile_density(logp, jacobian, values, variables, shapes, constant), names


def _has_gradient(logp: Any, value: Any) -> bool:
    try:
        pt.grad(rewrite_pregrad(logp), value, disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        return False
    return True


def _compile_density(
    logp: Any,
    jacobian: Any,
    values: list[Any],
    variables: Sequence[FreeVariable],
    shapes: Sequence[Shape],
    constant: list[Any],
) -> RowFunction:
    point = {value.name: np.empty(shape) for value, shape in zip(values, shapes, strict=True)}
    tested = sum(free.left_out is None for free in variables)
    terms, inputs = [logp, jacobian], list[Any]()
    if constant:  # Taken one variable at a time, the gradient never meets the Op that has none.
        total = rewrite_pregrad(logp + jacobian)
        parts = [
            value.zeros_like()
            if value in constant
            else pt.grad(total, value, disconnected_inputs="ignore")
            for value in values[:tested]
        ]
        terms.append(pt.concatenate([_tensor(part).ravel() for part in parts]))
    for group in (values[:tested], values[tested:]):
        joined, flat = join_nonshared_inputs(point, terms, group) if group else (terms, pt.vector())
        terms, inputs = list(joined), [*inputs, flat]
    if any(free.added and not isinstance(free.rv, pt.TensorVariable) for free in variables):
        terms = [rewrite_graph(term, include=("lower_xtensor",)) for term in terms]  # For grad.
    logp, jacobian, gradient = rewrite_pregrad(terms[0]), terms[1], terms[2:]
    if any(free.added for free in variables):
        jacobian = rewrite_pregrad(jacobian)
    if tested and not constant:
        gradient = [pt.grad(logp + jacobian, inputs[0], disconnected_inputs="ignore")]
    output = pt.concatenate([pt.stack([logp + jacobian, logp]), *gradient])
    function = pm.compile(inputs, output, on_unused_input="ignore")
    function.trust_input = True
    return RowFunction(function)


def _log_density(model: pm.Model, variables: Sequence[FreeVariable]) -> tuple[Any, Any, list[Any]]:
    """Give the model's log density, the Jacobian of our transforms, and the values they take."""
    # PyMC 5 lists each observed variable again whenever it samples the posterior predictive.
    logp = model.logp([*dict.fromkeys(model.basic_RVs), *model.potentials], jacobian=True)
    jacobian, values, replacements = pt.zeros((), logp.dtype), [], dict[Any, Any]()
    for free in variables:
        own = value = model.rvs_to_values[free.rv]
        if free.added:
            value = _forward(free, free.rv).type(name=free.value_name)
            term = free.transform.log_jac_det(value, *free.rv.owner.inputs).sum()
            back, term = model.replace_rvs_by_values([_backward(free, value), term])
            back = _substitute(back, replacements)
            replacements[own] = own.type.filter_variable(back.astype(own.dtype))
            jacobian += _tensor(term)
        values.append(value)
    if replacements:
        logp, jacobian = replace_vars_in_graphs([logp, jacobian], replacements)
    return logp, jacobian, values

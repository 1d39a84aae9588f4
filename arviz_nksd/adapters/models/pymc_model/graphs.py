"""The functions that are built from a model: shapes, transforms both ways, and the density."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import replace_vars_in_graphs
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Eye
from pytensor.tensor.random.type import RandomGeneratorType

from arviz_nksd.adapters.models.positional import Shape
from arviz_nksd.adapters.models.pymc_model.cache import pytensor_lock
from arviz_nksd.adapters.models.pymc_model.rows import RowFunction
from arviz_nksd.adapters.models.pymc_model.variables import FreeVariable, precision
from arviz_nksd.adapters.models.pymc_model.versions import ancestors, graph_inputs
from arviz_nksd.adapters.rounding import nudge
from arviz_nksd.runtime.arrays import Floats

AS_IT_IS = Mode("py", optimizer=None)
"""The mode for a graph whose rewriting would take longer than all its calls."""


class TestedGraphs(NamedTuple):
    """Graphs that take each variable in the space in which it is tested."""

    outputs: list[Any]
    jacobians: dict[str, Any]
    """The log Jacobian of each transform that we added."""
    values: list[Any]
    """The inputs of the graphs, one for each variable."""


class BatchFunction(NamedTuple):
    """A function of one draw of each free variable, applied to many draws."""

    function: Any
    vectorised: bool

    def __call__(self, arrays: list[Floats]) -> list[Floats]:
        """Map arrays shaped (draw, ...) to arrays shaped (draw, ...)."""
        typed = zip(arrays, self.function.maker.fgraph.inputs, strict=False)
        # PyTensor refuses an array that is not aligned, as one from a Dask worker may be.
        inputs = [np.require(array, variable.dtype, ["ALIGNED"]) for array, variable in typed]
        count = len(arrays[0])
        with pytensor_lock:
            if self.vectorised:
                outputs = self.function(*inputs)
            else:
                draws = [self.function(*(x[row, ...] for x in inputs)) for row in range(count)]
                outputs = list(zip(*draws, strict=True))
        return [np.asarray(output, dtype=float) for output in outputs]


def interpret(
    inputs: list[Any],
    outputs: list[Any],
    mode: Any = "FAST_COMPILE",
    build: Callable[..., Any] = pytensor.function,
) -> Any:
    """Build a function that runs on NumPy: milliseconds, where compiling takes seconds.

    In any mode PyTensor compiles the graph inside an operation such as a softmax, unless it has no
    C compiler. It keeps the compiler for a loop, which is slow without, and for a user's own
    ``OpFromGraph``, which would hold on to the slow function.
    """
    ops = [getattr(v.owner.op, "core_op", v.owner.op) for v in ancestors(outputs) if v.owner]
    needs_c = any(isinstance(op, Scan) or type(op) is OpFromGraph for op in ops)
    with pytensor.config.change_flags(cxx=pytensor.config.cxx if needs_c else ""):
        return build(inputs, outputs, mode=mode, on_unused_input="ignore")


def tensor(variable: Any) -> Any:
    """Drop the named dimensions of a ``pymc.dims`` variable."""
    return variable if isinstance(variable, pt.TensorVariable) else variable.values


def _observed(model: pm.Model) -> dict[Any, Any]:
    return {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}


def _forward(free: FreeVariable, value: Any) -> Any:
    return value if free.transform is None else free.transform.forward(value, *free.rv.owner.inputs)


def _backward(free: FreeVariable, value: Any) -> Any:
    transform = free.transform
    return value if transform is None else transform.backward(value, *free.rv.owner.inputs)


def _substitute(graph: Any, replacements: dict[Any, Any]) -> Any:
    return replace_vars_in_graphs([graph], replacements)[0]


def shape_function(model: pm.Model, variables: Sequence[FreeVariable]) -> Any:
    """Build a function that gives each variable's shape, then its unconstrained shape."""
    values = [value for free in variables for value in (free.rv, _forward(free, free.rv))]
    shapes = [tensor(value).shape for value in values]
    return interpret([], replace_vars_in_graphs(shapes, _observed(model)))


def transform_function(
    model: pm.Model, variables: Sequence[FreeVariable], unconstrained: Sequence[bool]
) -> BatchFunction:
    """Build a function from stored values to the three outputs that `support_status` takes.

    `unconstrained` tells which variables are stored that way already. They have no outputs, and
    nor have those without a transform.
    """
    # A bound may depend on any other variable. One left in the graph would be drawn afresh.
    inputs = [
        (_forward(free, free.rv) if is_unconstrained else free.rv).type()
        for free, is_unconstrained in zip(variables, unconstrained, strict=True)
    ]
    stored_forms = list(zip(variables, unconstrained, inputs, strict=True))
    replacements = _observed(model)
    # The constrained variables come first, since the others' transforms may need them.
    for free, is_unconstrained, stored in stored_forms:
        if not is_unconstrained:
            replacements[free.rv] = free.rv.type.filter_variable(stored)
    for free, is_unconstrained, stored in stored_forms:
        if is_unconstrained:
            constrained = _substitute(_backward(free, stored), replacements)
            replacements[free.rv] = free.rv.type.filter_variable(constrained)
    outputs: list[Any] = []
    for free, is_unconstrained, stored in stored_forms:
        if not is_unconstrained and free.transform is not None:
            value = _forward(free, stored)
            back = _backward(free, value)
            nudged = _backward(free, nudge(value, precision([free])).astype(value.dtype))
            outputs += map(tensor, (value, back, nudged))
    return on_batches(inputs, replace_vars_in_graphs(outputs, replacements))


def constrain_function(
    model: pm.Model, variables: Sequence[FreeVariable], names: Sequence[str]
) -> BatchFunction:
    """Build a function from unconstrained values to the model's variables called `names`."""
    inputs = {free.rv: _forward(free, free.rv).type() for free in variables}
    replacements = _observed(model)
    for free in sorted(variables, key=lambda free: model.free_RVs.index(free.rv)):
        back = _substitute(_backward(free, inputs[free.rv]), replacements)
        replacements[free.rv] = free.rv.type.filter_variable(back.astype(free.rv.dtype))
    outputs = replace_vars_in_graphs([tensor(model[name]).copy() for name in names], replacements)
    return on_batches(list(inputs.values()), outputs)


def prior_function(model: pm.Model, variables: Sequence[FreeVariable]) -> Any:
    """Build a function that draws `variables` from their priors, unconstrained."""
    values = [tensor(_forward(free, free.rv)) for free in variables]
    return pm.compile([], replace_vars_in_graphs(values, _observed(model)), mode="FAST_COMPILE")


def data_of_priors(variables: Sequence[FreeVariable]) -> list[Any]:
    """List the shared data that the variables' priors and transforms read.

    The density may lack some: a shift that the transform takes off cancels from it.
    """
    round_trips = [_backward(free, _forward(free, free.rv)) for free in variables]
    shared = (v for v in graph_inputs(round_trips) if isinstance(v, SharedVariable))
    return [variable for variable in shared if not isinstance(variable.type, RandomGeneratorType)]


def on_batches(inputs: list[Any], outputs: list[Any], mode: Any = "FAST_COMPILE") -> BatchFunction:
    """Interpret a graph of one draw on many draws, all at once if that can be done."""
    if _has_named_dims([*inputs, *outputs]):
        inputs, outputs = _without_named_dims(inputs, outputs)
    if _has_named_dims(outputs):  # PyTensor could not restate every Op.
        return BatchFunction(interpret(inputs, outputs), vectorised=False)
    batches = [pt.tensor(dtype=value.dtype, shape=(None, *value.type.shape)) for value in inputs]
    batched = vectorize_graph(outputs, dict(zip(inputs, batches, strict=True)))
    # An output that depends on no input has not gained the leading axis.
    batched = [
        new if new.ndim > old.ndim else pt.repeat(new[None], batches[0].shape[0], axis=0)
        for old, new in zip(outputs, batched, strict=True)
    ]
    if _has_batched_identity(batched):
        mode = AS_IT_IS  # PyTensor 3's rewrites of linear algebra log an error on meeting one.
    return BatchFunction(interpret(batches, batched, mode), vectorised=True)


def _has_batched_identity(graphs: list[Any]) -> bool:
    """Look for an identity matrix for each draw, such as a Gaussian process adds as its jitter."""
    ops = (variable.owner.op for variable in ancestors(graphs) if variable.owner)
    return any(isinstance(getattr(op, "core_op", None), Eye) for op in ops)


def _has_named_dims(graphs: list[Any]) -> bool:
    return any(hasattr(variable.type, "dims") for variable in ancestors(graphs))


def _without_named_dims(inputs: list[Any], outputs: list[Any]) -> tuple[list[Any], list[Any]]:
    """Restate a graph of ``pymc.dims`` variables on plain tensors, which can be vectorised."""
    plain = [pt.tensor(dtype=value.dtype, shape=value.type.shape) for value in inputs]
    named = {old: old.type.filter_variable(new) for old, new in zip(inputs, plain, strict=True)}
    return plain, rewrite_graph(clone_replace(outputs, named), include=("fast_compile",))


def density_function(
    model: pm.Model, variables: Sequence[FreeVariable], shapes: Sequence[Shape]
) -> tuple[RowFunction, frozenset[str]]:
    """Compile a function of a point, which gives the log density and a vector.

    That holds the gradient for the tested variables. If we added any transform, it ends with the
    model's own log density, which lacks their Jacobians. Also name the variables that have no
    gradient, for which it is zero.

    For most models this is, node for node, the graph that nutpie compiles. PyTensor then finds it
    in its cache, which saves most of a first call. So keep the order of these steps.
    """
    # PyMC 5 lists each observed variable again whenever it samples the posterior predictive.
    logp = model.logp([*dict.fromkeys(model.basic_RVs), *model.potentials], jacobian=True)
    [logp], jacobians, values = on_tested_values(model, variables, [logp])
    added = [free for free in variables if free.added]
    total = sum(jacobians.values(), start=logp)
    if not all(isinstance(free.rv, pt.TensorVariable) for free in added):
        total = rewrite_graph(total, include=("lower_xtensor",))  # For the gradient.
    unchecked = () if model.check_bounds else ("local_remove_check_parameter",)
    total = rewrite_graph(total, include=("canonicalize", "stabilize", *unchecked))
    tested = [value for free, value in zip(variables, values, strict=True) if not free.left_out]
    gradients = _gradients(total, tested)
    parts = [v.zeros_like() if g is None else g for v, g in zip(tested, gradients, strict=True)]
    if added:
        parts.append(logp)
    vector = pt.concatenate([tensor(part).ravel() for part in parts] or [pt.zeros(0)])

    edges = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    point = pt.tensor(dtype="float64", shape=(edges[-1],))
    pieces = {
        value: value.type.filter_variable(point[start:stop].reshape(shape).astype(value.dtype))
        for value, shape, (start, stop) in zip(values, shapes, pairwise(edges), strict=True)
    }
    with model:  # Its `check_bounds` then applies.
        outputs = clone_replace([total, vector], pieces)
        function = pm.compile([point], outputs, on_unused_input="ignore")
    function.trust_input = True
    lacking = (free.name for free, g in zip(variables, gradients, strict=False) if g is None)
    return RowFunction(function), frozenset(lacking)


def _gradients(logp: Any, values: list[Any]) -> list[Any]:
    """Give None for a variable whose gradient meets an Op that has none."""
    try:
        return list(pt.grad(logp, values, disconnected_inputs="ignore")) if values else []
    except (NotImplementedError, NullTypeGradError):
        if len(values) == 1:
            return [None]
        return [_gradients(logp, [value])[0] for value in values]


def on_tested_values(
    model: pm.Model, variables: Sequence[FreeVariable], outputs: list[Any]
) -> TestedGraphs:
    """Make graphs of the model's values take those of our transforms, where we added any."""
    jacobians = {}
    values = []
    replacements: dict[Any, Any] = {}
    for free in variables:
        original = value = model.rvs_to_values[free.rv]
        if free.added:
            value = _forward(free, free.rv).type(name=free.value_name)
            term = free.transform.log_jac_det(value, *free.rv.owner.inputs).sum()
            back, term = model.replace_rvs_by_values([_backward(free, value), term])
            back = _substitute(back, replacements)
            replacements[original] = original.type.filter_variable(back.astype(original.dtype))
            jacobians[free.name] = tensor(term)
        values.append(value)
    if not replacements:
        return TestedGraphs(outputs, jacobians, values)
    replaced = replace_vars_in_graphs([*outputs, *jacobians.values()], replacements)
    count = len(outputs)
    jacobians = dict(zip(jacobians, replaced[count:], strict=True))
    return TestedGraphs(replaced[:count], jacobians, values)

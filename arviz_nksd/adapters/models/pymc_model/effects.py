"""The effects of a PyMC model, read from its graph and evaluated at some draws."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from itertools import islice
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import replace_vars_in_graphs

from arviz_nksd.adapters.models.effects import UNKNOWN_FAMILY, Effect, Hierarchy, padded
from arviz_nksd.adapters.models.interface import DISCRETE, Model
from arviz_nksd.adapters.models.pymc_model import graphs
from arviz_nksd.adapters.models.pymc_model.cache import pytensor_lock
from arviz_nksd.adapters.models.pymc_model.effect_families import family_of
from arviz_nksd.adapters.models.pymc_model.effect_graphs import EffectGraph, Uses, data_of, parents
from arviz_nksd.adapters.models.pymc_model.informed import Standardising
from arviz_nksd.adapters.models.pymc_model.structure import tested_gradient
from arviz_nksd.adapters.models.pymc_model.variables import describe, has_named_dims
from arviz_nksd.adapters.models.pymc_model.versions import ancestors
from arviz_nksd.adapters.traces.layout import Variable
from arviz_nksd.runtime.arrays import Floats


def read_hierarchy(
    compiled: Model, model: pm.Model, points: Floats, values: Mapping[str, Floats]
) -> Hierarchy:
    """Read a model at `points`, where its free variables have these constrained `values`."""
    effect_graphs = list(_readable_variables(compiled, model))
    expressions = [_expressions(graph) for graph in effect_graphs]
    arrays = iter(at_draws(model, [part for parts in expressions for part in parts], values))
    sampled = compiled.split(points)
    effects = [
        _effect(model, graph, sampled[graph.rv.name], list(islice(arrays, len(parts))))
        for graph, parts in zip(effect_graphs, expressions, strict=True)
    ]
    data = data_of(model)
    return Hierarchy(
        effects=effects,
        top_scales={name: values[name] for name in _top_scales(compiled, model)},
        on_data=frozenset(rv.name for rv in model.free_RVs if not data.isdisjoint(ancestors([rv]))),
        unread=_unread(compiled, model, {effect.name for effect in effects}),
        gradient=_gradient_with_normal_priors(compiled, model, effect_graphs),
    )


def at_draws(
    model: pm.Model, expressions: Sequence[Any], values: Mapping[str, Floats]
) -> list[Floats]:
    """Evaluate expressions of the free variables, with a leading axis for the draws."""
    if not expressions:
        return []
    inputs = {rv: rv.type() for rv in model.free_RVs}
    observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    outputs = [pt.as_tensor(expression).copy() for expression in expressions]
    outputs = replace_vars_in_graphs(outputs, inputs | observed)
    function = graphs.interpret(list(inputs.values()), outputs, _mode(model))
    return graphs.BatchFunction(function, vectorised=False)([values[rv.name] for rv in inputs])


def _mode(model: pm.Model) -> Any:
    """Leave a graph as it is, unless it may have named dimensions, which only rewriting removes."""
    variables = ancestors(model.named_vars.values())
    return "FAST_COMPILE" if any(map(has_named_dims, variables)) else graphs.AS_IT_IS


def _readable_variables(compiled: Model, model: pm.Model) -> Iterator[EffectGraph]:
    """List the variables that have a score and no bounds, and the bounded effects."""
    uses = Uses(model)
    unscored = {*compiled.fixed, *compiled.without_gradient}
    for variable in compiled.variables:
        if variable.name in unscored or not isinstance(model[variable.name], pt.TensorVariable):
            continue
        graph = EffectGraph.as_sampled(model, variable.name)
        family = graph.family
        if variable.transform != (family.transform if family else ""):
            continue
        if family and family.is_bounded and not _may_be_effect(model, variable):
            continue
        if variable.layout.size > 1:
            yield uses.effect(variable.name)
        elif variable.layout.size == 1:
            yield graph


def _may_be_effect(model: pm.Model, variable: Variable) -> bool:
    """Tell whether a variable has several elements, and a prior with a learned parameter."""
    return variable.layout.size > 1 and bool(parents(model, *model[variable.name].owner.inputs))


def _gradient_with_normal_priors(
    compiled: Model, model: pm.Model, effect_graphs: Sequence[EffectGraph]
) -> Callable[[Floats], Floats]:
    """Give the function of `Hierarchy.gradient`. What it needs is built at its first call."""
    sizes = {variable.name: variable.layout.size for variable in compiled.variables}
    inexact = [
        graph
        for graph in effect_graphs
        if graph.family and not graph.family.is_normal and sizes[graph.rv.name] > 1
    ]

    @cache
    def correction() -> graphs.BatchFunction:
        with pytensor_lock:
            return _correction_function(compiled, model, inexact)

    def gradient(points: Floats) -> Floats:
        exact = compiled.evaluate(points).gradient
        if not inexact:
            return exact
        [difference] = correction()(list(compiled.split(points).values()))
        return exact + difference

    return gradient


def _correction_function(
    compiled: Model, model: pm.Model, effect_graphs: Sequence[EffectGraph]
) -> graphs.BatchFunction:
    """Build the gradient of the normals that stand for some priors, less that of those priors."""
    normals = []
    for graph in effect_graphs:
        location, scale, _ = graph.parameters
        normals.append(-pt.square((graph.unconstrained - location) / scale) / 2 - pt.log(scale))
    priors = model.logp([graph.rv for graph in effect_graphs], sum=False)
    difference = sum(normal.sum() for normal in model.replace_rvs_by_values(normals))
    difference -= sum(prior.sum() for prior in priors)

    free = [describe(model, model[variable.name]) for variable in compiled.variables]
    [difference], jacobians, values = graphs.on_tested_values(model, free, [difference])
    difference -= sum(jacobians.get(graph.rv.name, 0) for graph in effect_graphs)
    gradient = tested_gradient(difference, free, values)
    if any(variable.transform == "simplex" for variable in compiled.variables):
        # The PyTensor of PyMC 5 may lose a length of one as it vectorises that gradient.
        function = graphs.interpret(values, [gradient], _mode(model))
        return graphs.BatchFunction(function, vectorised=False)
    return graphs.on_batches(values, [gradient], graphs.AS_IT_IS)


def _expressions(graph: EffectGraph) -> list[Any]:
    location, scale, lags = graph.parameters
    return [1.0 if graph.factor is None else graph.factor, location, scale, *lags]


def _effect(model: pm.Model, graph: EffectGraph, sampled: Floats, arrays: list[Floats]) -> Effect:
    """Describe a variable, given the values of its `_expressions`."""
    if graph.usage.is_transposed:
        sampled = sampled.swapaxes(1, 2)
    elif sampled.ndim == 1:
        sampled = sampled[:, None]
    factor, location, scale, *lags = (padded(array, sampled.ndim) for array in arrays)
    parameters = graph.parameters
    return Effect(
        name=graph.rv.name,
        family=graph.family.name if graph.family else "",
        sampled=sampled,
        location=location,
        scale=scale,
        factor=factor,
        lags=tuple(lags),
        usage=graph.usage,
        has_covariance=bool(graph.family and graph.family.has_covariance),
        sums_to_zero=bool(graph.family and graph.family.transform == "zerosum"),
        is_bounded=bool(graph.family and graph.family.is_bounded),
        parents=parents(model, *graph.rv.owner.inputs),
        location_parents=parents(model, parameters.location),
        scale_parents=parents(model, parameters.scale, *parameters.lags),
        factor_parents=parents(model, graph.factor),
    )


def _top_scales(compiled: Model, model: pm.Model) -> Iterator[str]:
    """Name the positive variables whose priors depend on no other variable."""
    for variable in compiled.variables:
        rv = model[variable.name]
        is_positive = variable.transform == "log" and variable.name not in compiled.fixed
        if is_positive and parents(model, rv) == (rv.name,):
            yield variable.name


def _unread(compiled: Model, model: pm.Model, read: set[str]) -> dict[str, str]:
    """Say why some variables that may be effects are not among those that were `read`."""
    reasons = {}
    for variable in compiled.variables:
        if variable.transform == Standardising.name:
            reasons[variable.name] = "it has been reparametrised already"
        elif variable.name not in read and _may_be_effect(model, variable):
            reasons[variable.name] = _why_unread(compiled, model, variable)
    return reasons


def _why_unread(compiled: Model, model: pm.Model, variable: Variable) -> str:
    family = family_of(model[variable.name])
    if compiled.fixed.get(variable.name) == DISCRETE:
        return "it is discrete"
    if variable.name in compiled.without_gradient:
        return "it has no gradient"
    if family is None:
        return UNKNOWN_FAMILY
    if variable.transform != family.transform:
        return f"its transform is not the usual one of a {family.name} prior"
    return "it is declared with pymc.dims, and its core dimensions do not come last"

"""The effects of a PyMC model, read from its graph and evaluated at some draws."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import replace_vars_in_graphs

from arviz_nksd.adapters.models.effects import Effect, Hierarchy, padded
from arviz_nksd.adapters.models.interface import Model
from arviz_nksd.adapters.models.pymc_model import graphs
from arviz_nksd.adapters.models.pymc_model.effect_graphs import EffectGraph, Uses, data_of, parents
from arviz_nksd.adapters.models.pymc_model.informed import Standardising
from arviz_nksd.adapters.models.pymc_model.versions import ancestors
from arviz_nksd.runtime.arrays import Floats


def read_hierarchy(
    compiled: Model, model: pm.Model, points: Floats, values: Mapping[str, Floats]
) -> Hierarchy:
    """Read a model at `points`, where its free variables have these constrained `values`."""
    effect_graphs = list(_unbounded_variables(compiled, model))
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
    has_named_dims = not all(isinstance(rv, pt.TensorVariable) for rv in inputs)
    mode = "FAST_COMPILE" if has_named_dims else graphs.AS_IT_IS
    function = graphs.interpret(list(inputs.values()), outputs, mode)
    return graphs.BatchFunction(function, vectorised=False)([values[rv.name] for rv in inputs])


def _unbounded_variables(compiled: Model, model: pm.Model) -> Iterator[EffectGraph]:
    """List the variables that have a score, and no transform but that of a sum to zero."""
    uses = Uses(model)
    unscored = {*compiled.fixed, *compiled.without_gradient}
    for variable in compiled.variables:
        if variable.name in unscored or not isinstance(model[variable.name], pt.TensorVariable):
            continue
        graph = EffectGraph.as_sampled(model, variable.name)
        if variable.transform != ("zerosum" if graph.inner else ""):
            continue
        if variable.layout.size > 1:
            yield uses.effect(variable.name)
        elif variable.layout.size == 1:
            yield graph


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
        sums_to_zero=graph.inner is not None,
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
        if is_positive and isinstance(rv, pt.TensorVariable) and parents(model, rv) == (rv.name,):
            yield variable.name


def _unread(compiled: Model, model: pm.Model, read: set[str]) -> dict[str, str]:
    """Say why some variables that may be effects are not among those that were `read`."""
    reasons = {}
    for variable in compiled.variables:
        name = variable.name
        is_missed = not variable.transform and name not in read and name not in compiled.fixed
        if variable.transform == Standardising.name:
            reasons[name] = "it has been reparametrised already"
        elif is_missed and variable.layout.size > 1 and parents(model, *model[name].owner.inputs):
            reasons[name] = "it is declared with pymc.dims, or has no gradient"
    return reasons

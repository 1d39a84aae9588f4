"""A copy of a PyMC model that follows a plan, checked against the old density."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model.fgraph import clone_model
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.tensor import TensorVariable

from arviz_nksd.adapters.models.effects import AS_SAMPLED, Usage
from arviz_nksd.adapters.models.interface import Model
from arviz_nksd.adapters.models.plan import JointStandardisation, RewritingPlan, Standardisation
from arviz_nksd.adapters.models.pymc_model import graphs, informed, joint, structure
from arviz_nksd.adapters.models.pymc_model.effect_families import Inputs
from arviz_nksd.adapters.models.pymc_model.effect_graphs import EffectGraph, Uses, constant
from arviz_nksd.adapters.models.pymc_model.effects import at_draws
from arviz_nksd.adapters.models.pymc_model.variables import (
    copyable,
    free_variables,
    has_named_dims,
    named_dims_module,
)
from arviz_nksd.core.draws.sample import Points
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError

VERIFIED_ERROR = 1e-3
"""The densities of the two forms may differ by this much beyond rounding."""
SPARSE_SIZE = 2000
SPARSE_SHARE = 0.1
"""A larger matrix with a smaller share of entries, as of crossed groups, is applied by entries."""


class NewTransform(NamedTuple):
    """A variable, its new transform, and what that needs of the other variables."""

    effect: EffectGraph
    transform: informed.Standardising
    given: Sequence[TensorVariable]


def copy_of(model: pm.Model, plain: Collection[str] = ()) -> pm.Model:
    """Copy a model. In a copy no Deterministic stands between two operations.

    The variables called `plain` become ordinary ones, if they are those of ``pymc.dims``.
    """
    with warnings.catch_warnings():
        # It is about using a GP object with the copy, and `reparametrize` documents that.
        warnings.filterwarnings("ignore", "Detected variables likely created by GP objects")
        if any(has_named_dims(rv) and rv.name in plain for rv in model.free_RVs):
            return named_dims_module().with_plain_variables(copyable(model), plain)
        return clone_model(copyable(model))


def rewrite(model: pm.Model, plan: RewritingPlan) -> pm.Model:
    """Give a copy of a model in which the variables of a plan have their new transforms."""
    new = copy_of(model, plain=(*plan.changed, *plan.followed))
    uses = Uses(new)
    # Everything is read from the graph before any transform changes it.
    changes = [_change(new, uses, form) for form in plan.standardisations]
    changes += [change for form in plan.joint for change in _joint_changes(new, uses, form)]
    for effect, transform, given in changes:
        informed.carry(effect, given)
        # change_value_transforms would give the value of a zero sum the length of the variable.
        del new.values_to_rvs[new.rvs_to_values[effect.rv]]
        new.create_value_var(effect.rv, default_transform=None, transform=transform)
    new = copy_of(new)  # This lists each variable after those that it is given.
    restore_settings(model, new)
    return new


def _effect(model: pm.Model, uses: Uses, name: str, usage: Usage) -> EffectGraph:
    """Find the expressions of a variable that the likelihood sees in this way."""
    if name not in (rv.name for rv in model.free_RVs):
        raise NKSDError(f"The plan is for another model: this one has no free variable {name}.")
    effect = EffectGraph.as_sampled(model, name)
    if usage.hidden_scale:
        return effect._replace(factor=graphs.tensor(model[usage.hidden_scale]), usage=usage)
    if usage != AS_SAMPLED:
        effect = uses.effect(name)
    if effect.usage != usage:
        raise NKSDError(f"The plan is for another model: this one uses {name} in another way.")
    return effect


def _change(model: pm.Model, uses: Uses, form: Standardisation) -> NewTransform:
    effect = _effect(model, uses, form.name, form.usage)
    information = _information(model, uses, form)
    given = informed.Given(
        factor=constant(1) if effect.factor is None else effect.factor,
        information=information.reshape(form.information.shape if effect.rv.ndim else ()),
        weight=_weight(model, form.noise),
    )
    assert effect.family is not None
    if effect.family.has_covariance or effect.usage.is_matrix:
        return NewTransform(effect, informed.ColumnByColumn(effect, form.curvature), given)
    curvature = form.curvature if effect.rv.ndim else form.curvature[0]
    return NewTransform(effect, informed.Informed(effect, curvature, form.basis), given)


def _joint_changes(model: pm.Model, uses: Uses, form: JointStandardisation) -> list[NewTransform]:
    effects = [_effect(model, uses, member.name, member.usage) for member in form.members]
    information = _information(model, uses, form)
    parts = joint.joint_transforms(model, form, effects, information, _weight(model, form.noise))
    return [NewTransform(effect, *part) for effect, part in zip(effects, parts, strict=True)]


def _information(
    model: pm.Model, uses: Uses, form: Standardisation | JointStandardisation
) -> TensorVariable:
    """Write the information as a vector, which moves with the variables that are followed."""
    information = pt.as_tensor(constant(form.information.ravel()))
    for other in form.followed:
        value = _effect(model, uses, other.name, other.usage).value
        information = _less_product(information, constant(other.coupling), value)
    return information


def _weight(model: pm.Model, noise: str | None) -> TensorVariable:
    return constant(1) if noise is None else graphs.tensor(model[noise]) ** -2


def _less_product(total: TensorVariable, matrix: Floats, vector: TensorVariable) -> TensorVariable:
    """Write ``total - matrix @ vector`` in the way that is quickest to evaluate."""
    if matrix.shape[1] == 1:
        return total - matrix[:, 0] * vector[0]
    rows, columns = matrix.nonzero()
    is_nested = len(np.unique(rows)) == len(rows)  # Each element follows at most one other.
    if is_nested:
        return total - matrix.sum(axis=1) * vector[abs(matrix).argmax(axis=1)]
    if matrix.size > SPARSE_SIZE and len(rows) < SPARSE_SHARE * matrix.size:
        return pt.inc_subtensor(total[rows], -matrix[rows, columns] * vector[columns])
    return total - pt.dot(matrix, vector)


def restore_settings(model: pm.Model, new: pm.Model) -> None:
    """Give a copy what ``clone_model`` leaves out: the name, `check_bounds` and initial values."""
    new.name = model.name
    new.check_bounds = model.check_bounds
    # An initial value may be an expression of the data, of which the copy has its own.
    copies = {old: new.named_vars[name] for name, old in model.named_vars.items()}
    copies |= {old: new.dim_lengths[dim] for dim, old in model.dim_lengths.items()}
    for rv, start in model.rvs_to_initial_values.items():
        if isinstance(start, Variable):
            new.set_initval(copies[rv], clone_replace(start, copies))
        else:
            new.set_initval(copies[rv], start)


def verify(
    old: Model, new: pm.Model, names: tuple[str, ...], points: Floats, values: Mapping[str, Floats]
) -> None:
    """Raise unless both models have one density at some points, where the variables are `values`.

    The Jacobian of the variables called `names` is measured, so that no derivation is trusted.
    """
    outputs = [output for name in names for output in _round_trip(new, name)]
    arrays = at_draws(new, outputs, values)
    new_values = old.split(points) | dict(zip(names, arrays[0::3], strict=True))
    lost_share = np.max(arrays[1::3])
    expected = old.evaluate(points).log_density + sum(arrays[2::3])

    free = free_variables(new)
    terms = structure.terms_function(new, free)([new_values[variable.name] for variable in free])
    errors = abs(sum(terms) - expected)
    is_same = (errors < VERIFIED_ERROR + 1000 * old.epsilon * abs(expected)).all()
    if not (is_same and lost_share < VERIFIED_ERROR):
        raise NKSDError(
            f"The model was not rewritten. With {', '.join(names)} in another form, its log "
            f"density differs by up to {errors.max():.3g} at the draws. advise() has lines to type."
        )


def _round_trip(new: pm.Model, name: str) -> list[TensorVariable]:
    """Write a variable's standard value, the share lost on the way back, and the log Jacobian."""
    rv = new[name]
    transform = new.rvs_to_transforms[rv]
    inputs = rv.owner.inputs
    standard = transform.forward(rv, *inputs)
    back = transform.backward(standard, *inputs)
    measure = _in_full if isinstance(transform, joint.Jointly) else _by_its_diagonal
    return [standard, abs(back - rv).max() / abs(rv).max(), measure(transform, standard, inputs)]


def _by_its_diagonal(
    transform: informed.Standardising, standard: TensorVariable, inputs: Inputs
) -> TensorVariable:
    """Measure the log of a triangular Jacobian.

    Each map is linear in its own column, so a step of one measures the diagonal.
    """

    def coefficients(value: TensorVariable) -> TensorVariable:
        effect = transform.backward(value, *inputs)
        return transform.coefficients(transform.unconstrained(effect, inputs))

    start = coefficients(standard)
    slopes = pt.zeros_like(start)
    columns = constant(np.eye(transform.width) if transform.width > 1 else [1])
    for column in columns:
        step = column[..., None] if transform.is_transposed else column
        slopes += (coefficients(standard + step) - start) * column
    return pt.log(slopes).sum()


def _in_full(transform: joint.Jointly, standard: TensorVariable, inputs: Inputs) -> TensorVariable:
    """Measure the log Jacobian of a linear map, by a step of one in each element."""
    step = pt.vector(dtype=standard.dtype, shape=(transform.size,))
    effect = transform.backward(standard + step.reshape(transform.shape), *inputs)
    steps = constant(np.eye(transform.size + 1, transform.size))  # The last is no step.
    moved = vectorize_graph(
        transform.unconstrained(effect, inputs).ravel(), {step: pt.as_tensor(steps)}
    )
    return pt.log(pt.linalg.svd(moved[:-1] - moved[-1], compute_uv=False)).sum()


def in_new_form(
    old: Model, new: pm.Model, names: tuple[str, ...], draws: Points, values: Mapping[str, Floats]
) -> Points:
    """Map draws of the old model, with its fixed variables, and their scores to the new one.

    The scores go by the chain rule through the transforms of `names`, without the likelihood.
    """
    rvs = [new[name] for name in names]
    standard = [new.rvs_to_transforms[rv].forward(rv, *rv.owner.inputs) for rv in rvs]
    new_values = old.split(draws.draws)
    new_values |= dict(zip(names, at_draws(new, standard, values), strict=True))
    old_scores = old.split(np.pad(draws.scores, [(0, 0), (0, old.width - old.dim)]))

    by_name = {variable.name: variable for variable in free_variables(new)}
    free = [by_name[variable.name] for variable in old.variables]
    scores = [new.rvs_to_values[rv].type() for rv in rvs]
    linearised = sum(_linearised(new, rv, score) for rv, score in zip(rvs, scores, strict=True))
    [linearised], _, inputs = graphs.on_tested_values(
        new, free, new.replace_rvs_by_values([linearised])
    )
    gradient = structure.tested_gradient(linearised, free, inputs)
    function = graphs.BatchFunction(graphs.interpret([*inputs, *scores], [gradient]), False)
    [new_scores] = function([*new_values.values(), *(old_scores[name] for name in names)])

    new_draws = np.hstack([value.reshape(len(value), -1) for value in new_values.values()])
    for name, columns in old.columns.items():
        if name not in names and name not in old.fixed:
            new_scores[:, columns] += draws.scores[:, columns]
    return Points(new_draws[:, : old.dim], new_scores)


def _linearised(new: pm.Model, rv: TensorVariable, old_score: TensorVariable) -> TensorVariable:
    """Write a variable's part of the new log density, with the old density taken as linear."""
    transform = new.rvs_to_transforms[rv]
    standard = new.rvs_to_values[rv]
    old_value = transform.restored(standard, rv.owner.inputs)
    return (old_score * old_value).sum() + transform.log_slopes(standard, rv.owner.inputs).sum()

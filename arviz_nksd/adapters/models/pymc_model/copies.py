"""Copies of the user's model that draws are tested against, kept in step with its data."""

from collections.abc import Callable, Hashable
from functools import partial

import pymc as pm
from pymc.data import MinibatchOp
from pymc.model.transform.basic import remove_minibatched_nodes
from pytensor.compile import SharedVariable

from arviz_nksd.adapters.models.plan import RewritingPlan
from arviz_nksd.adapters.models.pymc_model.cache import cached, pytensor_lock
from arviz_nksd.adapters.models.pymc_model.informed import Standardising
from arviz_nksd.adapters.models.pymc_model.reparametrize import rewrite
from arviz_nksd.adapters.models.pymc_model.shapes import shapes_of
from arviz_nksd.adapters.models.pymc_model.variables import copyable
from arviz_nksd.adapters.models.pymc_model.versions import ancestors
from arviz_nksd.adapters.models.recorded_form import RecordedForm, of_another_model


def on_full_data(model: pm.Model) -> pm.Model:
    """Give `model`, or if it uses minibatches, a copy that does not."""
    return _kept_copy(model, "full data", partial(_without_minibatches, model))


def in_recorded_form(model: pm.Model, form: RecordedForm) -> pm.Model:
    """Give the model in the form that a trace records, or refuse it if that does not fit."""
    shapes = shapes_of(model)
    for name, recorded in form.shapes.items():
        if name not in shapes:
            raise of_another_model(f"this one has no free variable {name!r}")
        if shapes[name] != recorded:
            raise of_another_model(
                f"{name!r} has the shape {recorded} there, but {shapes[name]} here"
            )
    return _kept_copy(model, form.checksum, partial(_rewritten, model, form.plan))


def _kept_copy(model: pm.Model, use: Hashable, build: Callable[[], pm.Model | None]) -> pm.Model:
    """Make a copy once, and give it the model's present data. `build` gives None for no change."""
    key = (use, *model.named_vars, *model.dim_lengths)  # A copy lacks what is added later.
    copied: pm.Model | None = cached(model, key, build)
    if copied is None:
        return model
    with pytensor_lock:
        copied.coords.update(model.coords)
        pairs = [(variable, copied[name]) for name, variable in model.named_vars.items()]
        pairs += [(length, copied.dim_lengths[dim]) for dim, length in model.dim_lengths.items()]
        for variable, its_copy in pairs:
            if isinstance(variable, SharedVariable):
                its_copy.set_value(variable.get_value(borrow=True), borrow=True)
    return copied


def _without_minibatches(model: pm.Model) -> pm.Model | None:
    outputs = [*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()]
    if not any(v.owner and isinstance(v.owner.op, MinibatchOp) for v in ancestors(outputs)):
        return None
    return remove_minibatched_nodes(copyable(model))


def _rewritten(model: pm.Model, plan: RewritingPlan) -> pm.Model | None:
    transforms = (model.rvs_to_transforms[model[name]] for name in plan.changed)
    if all(isinstance(transform, Standardising) for transform in transforms):
        return None  # It is the copy that `reparametrize` gives for this trace.
    try:
        return rewrite(model, plan)
    except Exception as error:  # With other priors, a graph may fail in any way.
        names = ", ".join(plan.changed)
        raise of_another_model(f"{names} cannot be given that form in this one") from error

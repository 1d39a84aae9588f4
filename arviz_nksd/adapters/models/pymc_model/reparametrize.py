"""A copy of a PyMC model with new forms for its effects, checked against the old density."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
from pymc.model.fgraph import clone_model

from arviz_nksd.adapters.models.interface import Reparametrized
from arviz_nksd.adapters.models.pymc_model import graphs, informed, structure
from arviz_nksd.adapters.models.pymc_model.effects import LeftAlone, centred
from arviz_nksd.adapters.models.pymc_model.pilot import Pilot
from arviz_nksd.adapters.models.pymc_model.plans import Plan, make_plan
from arviz_nksd.adapters.models.pymc_model.variables import copyable, free_variables
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError

VERIFIED_DRAWS, VERIFIED_ERROR = 3, 1e-3
"""The densities are compared at this many draws, and may differ by this much beyond rounding."""


def reparametrized(pilot: Pilot, names: Sequence[str], rng: np.random.Generator) -> Reparametrized:
    """Rewrite the effects among `names`."""
    plans, left_alone = list[Plan](), dict[str, str]()
    # The shortest effect has the least certain mean, so it comes first and may take an intercept.
    sizes = {v.name: v.layout.size for v in pilot.old.variables if v.name in names}
    for name in sorted((name for name in sizes if sizes[name] > 1), key=sizes.__getitem__):
        try:
            plans.append(make_plan(pilot, name, [at for p in plans for at in p.intercepts], rng))
        except LeftAlone as reason:
            left_alone |= {name: str(reason)} if str(reason) else {}

    new, by_new_name = clone_model(copyable(pilot.model)), dict[str, Plan]()
    for plan in plans:
        name = plan.name
        if plan.centred_draws is not None:
            while name in new.named_vars:
                name += "_centred"
            new = centred(
                new, plan.name, name, plan.centring(new), pilot.values[plan.name].shape[1:]
            )
        by_new_name[name] = plan
    for name, plan in by_new_name.items():
        # change_value_transforms would give the value of a zero sum the length of the variable.
        del new.values_to_rvs[new.rvs_to_values[new[name]]]
        new.create_value_var(new[name], default_transform=None, transform=plan.transform)
    if plans:
        _verify(pilot, new, by_new_name)
    for rv, start in pilot.model.rvs_to_initial_values.items():
        if (
            isinstance(start, np.ndarray | list | str | float | int)
            and new[rv.name] in new.free_RVs
        ):
            new.set_initval(new[rv.name], start)
    return Reparametrized(new, {plan.name: name for name, plan in by_new_name.items()}, left_alone)


def _verify(pilot: Pilot, new: pm.Model, plans: Mapping[str, Plan]) -> None:
    """Compare the densities at some draws, with a Jacobian that is measured and not derived."""
    old, points, free = pilot.old, pilot.points[:VERIFIED_DRAWS], free_variables(new)
    values = {name: plan.centred_draws for name, plan in plans.items()} | pilot.values
    forward = graphs.transform_function(new, free, [False] * len(free))
    coordinates = forward([np.asarray(values[v.name])[: len(points)] for v in free])[::3]
    names = [variable.name for variable in old.variables]
    backward = graphs.constrain_function(new, free, names)

    def as_old(arrays: list[Floats]) -> Floats:
        return np.asarray(old.points_at(dict(zip(names, backward(arrays), strict=True))))

    back, expected = as_old(coordinates), old.evaluate(points).log_density
    for at, plan in ((at, plans[v.name]) for at, v in enumerate(free) if v.name in plans):
        # The map is affine. Its matrix is full, or has a block for each row, or is diagonal.
        size, is_diagonal = coordinates[at][0].size, type(plan.transform) is informed.Informed
        block = 1 if is_diagonal else coordinates[at].shape[-1]
        moved = [np.repeat(array, block, axis=0) for array in coordinates]
        moved[at] += np.tile(np.eye(block), (len(points), size // block)).reshape(moved[at].shape)
        slopes = old.split(as_old(moved) - np.repeat(back, block, axis=0))[plan.name]
        slopes = slopes.swapaxes(1, 1 + plan.centring(pilot.model).is_transposed)
        blocks = slopes.reshape(len(points), block, -1, block).swapaxes(1, 2)
        expected = expected + np.linalg.slogdet(blocks)[1].sum(axis=1)
    errors = abs(sum(structure.terms_function(new, free)(coordinates)) - expected)
    is_same = (errors < VERIFIED_ERROR + 1000 * old.epsilon * abs(expected)).all()
    if not (is_same and np.allclose(back, points, rtol=VERIFIED_ERROR, atol=VERIFIED_ERROR)):
        raise NKSDError(
            f"The model was not rewritten. With {', '.join(p.name for p in plans.values())} in "
            f"another form, its log density differs by up to {errors.max():.3g} at the draws. See "
            "advise() for lines to type."
        )

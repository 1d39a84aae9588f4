"""The plan of a rewriting: which effects can get a new form, and in what order."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from arviz_nksd.adapters.models.effects import UNKNOWN_FAMILY, Effect
from arviz_nksd.adapters.models.plan import JointStandardisation, RewritingPlan, Standardisation
from arviz_nksd.cure import curvature
from arviz_nksd.cure.joint import join, standardise_jointly
from arviz_nksd.cure.orders import LARGEST_VECTOR, Order, joint_order, sequences
from arviz_nksd.cure.pilot import Pilot, as_sampled
from arviz_nksd.cure.standardise import NOT_FINITE, LeftAlone, Measured, form_suits, standardise

MOST_COLUMNS = 6
"""Correlated effects get a transform up to this many columns. Its graph grows with their square."""


def make_plan(pilot: Pilot, names: Collection[str], rng: np.random.Generator) -> RewritingPlan:
    """Choose new forms among `names`, and say why the other effects there keep theirs."""
    effects = pilot.effects()
    obstacles = {}
    for effect in effects:
        if obstacle := _obstacle(effect):
            obstacles[effect.name] = obstacle
    may_change = {effect.name for effect in effects if effect.name in names} - obstacles.keys()
    planner = _Planner(pilot, rng, may_change, obstacles)
    for sequence in sequences(effects, pilot.hierarchy.on_data):
        planner.plan(sequence)

    plan = RewritingPlan(tuple(planner.forms), {}, tuple(planner.joint_forms))
    if not any(effect.is_hierarchical and effect.name in plan.changed for effect in effects):
        plan = RewritingPlan((), {})  # Coefficients alone gain too little.
    left_alone = {}
    for effect in effects:
        if effect.name in plan.changed or effect.name not in names:
            continue
        if effect.is_hierarchical:
            left_alone[effect.name] = planner.reasons[effect.name]
        elif effect.size > 1 and effect.parents:
            left_alone[effect.name] = "its scale is not learned"
    left_alone |= {name: why for name, why in pilot.hierarchy.unread.items() if name in names}
    return plan._replace(left_alone=left_alone)


@dataclass
class _Planner:
    """Collects the new forms of one sequence after another."""

    pilot: Pilot
    rng: np.random.Generator
    may_change: set[str]
    reasons: dict[str, str]
    """Why a variable keeps its form."""
    forms: list[Standardisation] = field(default_factory=list)
    joint_forms: list[JointStandardisation] = field(default_factory=list)

    def plan(self, sequence: Sequence[Effect]) -> None:
        """Standardise some of a sequence jointly if that pays, and the rest one by one."""
        order = joint_order(sequence, self.may_change, self.pilot.hierarchy.on_data)
        joined_names = [effect.name for effect in order.joined] if order else []
        for effect in sequence:
            if effect.is_correlated_vector and effect.name not in joined_names:
                self._leave(effect, "it is tied to too many other elements")
        if order and self._plan_jointly(order):
            return
        if any(effect.is_hierarchical and effect.name in self.may_change for effect in sequence):
            variables = self._unmeasured(sequence)
            fits = self._measure([variable.component for variable in variables])
            self._plan_each([v._replace(fits=f) for v, f in zip(variables, fits, strict=True)])

    def _plan_jointly(self, order: Order) -> bool:
        """Tell whether a joint form pays, and if so plan the whole sequence round it."""
        joined = join(self._unmeasured(order.joined))
        others = self._unmeasured([*order.before, *order.after])
        place = len(order.before)
        components = [variable.component for variable in others]
        components.insert(place, joined.component)
        fits = self._measure(components)
        joint_fits = fits.pop(place)
        others = [v._replace(fits=f) for v, f in zip(others, fits, strict=True)]

        form = None
        if joint_fits:
            form = standardise_jointly(self.pilot.hierarchy, joined, joint_fits, others[:place])
        if form is None:
            for effect in order.joined:
                if effect.is_correlated_vector:
                    self._leave(effect, form_suits(effect) if joint_fits else NOT_FINITE)
            return False
        self.joint_forms.append(form)
        self.may_change -= {member.name for member in form.members}
        self._plan_each([*others[:place], *joined.members, *others[place:]])
        return True

    def _plan_each(self, variables: Sequence[Measured]) -> None:
        can_be_followed = curvature.leading([variable.component for variable in variables])
        for number, variable in enumerate(variables):
            if variable.effect.name not in self.may_change:
                continue
            earlier = variables[: min(number, can_be_followed)]
            try:
                self.forms.append(standardise(self.pilot.hierarchy, variable, earlier))
            except LeftAlone as reason:
                self._leave(variable.effect, str(reason))

    def _leave(self, effect: Effect, why: str) -> None:
        self.may_change.discard(effect.name)
        self.reasons.setdefault(effect.name, why)

    def _unmeasured(self, effects: Sequence[Effect]) -> list[Measured]:
        variables = []
        for effect in effects:
            seen = as_sampled(effect) if effect.name in self.reasons else effect
            component = self.pilot.component(seen, effect.name in self.may_change)
            variables.append(Measured(seen, component, fits=()))
        return variables

    def _measure(self, components: Sequence[curvature.Component]) -> list[list[curvature.LocalFit]]:
        pilot = self.pilot
        gradient = pilot.hierarchy.gradient
        return curvature.measure(gradient, pilot.points, components, pilot.model.epsilon, self.rng)


def _obstacle(effect: Effect) -> str | None:
    """Say why no transform can be written for a variable, if none can."""
    if not effect.family:
        return UNKNOWN_FAMILY
    if effect.is_correlated_vector:
        return _obstacle_of_a_vector(effect)
    if not (np.isfinite(effect.location).all() and np.isfinite(effect.scale).all()):
        return "its prior's centre or spread is not finite at the draws"
    if effect.has_rows:
        return _obstacle_of_rows(effect)
    if effect.sums_to_zero and effect.sds[0].size > 1:
        return "it sums to zero, and has several scales"
    shape = effect.sampled.shape
    lengths = zip(effect.factor.shape, shape, strict=False)
    if effect.factor.ndim > len(shape) or any(length not in (1, full) for length, full in lengths):
        return "its scale has another shape"
    if effect.order and (effect.factor.shape[-1] > 1 or shape[-1] <= effect.order + 1):
        return "it is a series with a scale for each step, or with too few steps"
    return None


def _obstacle_of_rows(effect: Effect) -> str | None:
    matrices = effect.factor if effect.usage.is_matrix else effect.scale
    width = effect.sampled.shape[-1]
    if effect.sampled.ndim != 3 or width > MOST_COLUMNS or matrices[0].size != width**2:
        return f"it is not a row of up to {MOST_COLUMNS} effects for each group"
    if not effect.usage.is_matrix:
        return None
    is_cholesky = not np.triu(matrices, 1).any() and (np.einsum("nii->ni", matrices) > 0).all()
    is_standard = (effect.scale == 1).all() and not effect.location.any()
    if is_cholesky and is_standard:
        return None
    return "it is not standard normals times a Cholesky factor"


def _obstacle_of_a_vector(effect: Effect) -> str | None:
    if not effect.is_hierarchical:
        return "its scale is not learned"
    if effect.size > LARGEST_VECTOR:
        return f"it has more than {LARGEST_VECTOR} correlated elements"
    matrices = effect.factor if effect.usage.is_matrix else effect.scale
    if matrices.shape[1:] != (effect.size, effect.size):
        return "it is multiplied by a matrix that is not square"
    if effect.has_covariance and effect.factor.shape[1:] not in ((1,), (effect.size,)):
        return "its scale has another shape"
    if not np.isfinite(matrices).all():
        return NOT_FINITE
    return None

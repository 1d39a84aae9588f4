"""A copy of a PyMC model in which each normal effect has the form that a first run suggests."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model.transform.conditioning import change_value_transforms
from pymc.pytensorf import replace_vars_in_graphs
from scipy import linalg

from arviz_nksd.adapters.models.interface import Model, Reparametrized
from arviz_nksd.adapters.models.pymc_model import effects, graphs, informed, structure
from arviz_nksd.adapters.models.pymc_model.effects import Centring, is_learned, kind_of
from arviz_nksd.adapters.models.pymc_model.variables import free_variables
from arviz_nksd.core.geometry.curvature import LARGEST_MATRIX, StandIn, fit_stand_in, untied
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError

SUITS = 0.1
"""An effect keeps its form if the other side, its prior or the data, has at most this share of the
precision. A transform would then cost more time than it saves."""
MOST_COLUMNS = 6
"""Correlated effects get a transform up to this many columns. Its graph grows with their square."""
VERIFIED_DRAWS, VERIFIED_ERROR = 3, 1e-3
"""The densities are compared at this many draws, and may differ by this much beyond rounding."""


class LeftAlone(Exception):  # noqa: N818
    """Why an effect keeps its form. The message is empty for a variable that is no effect."""


class Plan(NamedTuple):
    """What becomes of one variable."""

    transform: Any
    scale: str | None = None
    """The variable that multiplies it, if its graph does not show that."""
    intercepts: tuple[tuple[str, int], ...] = ()
    """The variable and element that it is centred on; one for each column of correlated effects."""
    centred_draws: Floats | None = None
    """The draws of the centred effect that takes its place, if one does."""


def reparametrized(
    old: Model, model: pm.Model, points: Floats, names: Sequence[str], rng: np.random.Generator
) -> Reparametrized:
    """Rewrite `model`, which `old` stands for, by what it does at some draws."""
    pilot, plans, left = _Pilot(old, model, points, rng), dict[str, Plan](), dict[str, str]()
    # The shortest effect has the least certain mean, so it comes first and may take an intercept.
    sizes = {v.name: v.layout.size for v in old.variables if v.name in names and v.layout.size > 1}
    for name in sorted(sizes, key=sizes.__getitem__):
        try:
            plans[name] = pilot.plan(
                name, taken={at for plan in plans.values() for at in plan.intercepts}
            )
        except LeftAlone as reason:
            left |= {name: str(reason)} if str(reason) else {}
    new, values, transforms, done = _copy(model), dict(pilot.values), {}, {}
    for name, plan in plans.items():
        new_name = name
        if plan.centred_draws is not None:
            while new_name in new.named_vars:
                new_name += "_centred"
            how, shape = _centring(new, name, plan), values[name].shape[1:]
            new = effects.centred(new, name, new_name, how, shape)
            values[new_name] = plan.centred_draws
        transforms[new_name], done[name] = plan.transform, new_name
    new = change_value_transforms(new, transforms) if transforms else new
    for rv, start in model.rvs_to_initial_values.items():
        if (
            isinstance(start, np.ndarray | str | float | int | list)
            and new[rv.name] in new.free_RVs
        ):
            new.set_initval(new[rv.name], start)
    if plans:
        _verify(
            old,
            new,
            values,
            points,
            {
                done[name]: (name, _centring(model, name, plans[name]).is_transposed)
                for name in plans
            },
        )
    return Reparametrized(new, done, left)


def _copy(model: pm.Model) -> pm.Model:
    """Copy a model without its initial values, which PyMC refuses to copy."""
    stand_in, observed = object.__new__(type(model)), list(dict.fromkeys(model.observed_RVs))
    vars(stand_in).update(vars(model), rvs_to_initial_values={}, observed_RVs=observed)
    return pm.model.fgraph.clone_model(stand_in)


def _centring(model: pm.Model, name: str, plan: Plan) -> Centring:
    """Write a plan's change of form in the variables of a model."""
    spread = effects.mean_and_spread(kind_of(model[name]), False, model[name].owner.inputs)[1]
    how = Centring() if is_learned(model, spread) else effects.centring_in_graph(model, name)
    how = Centring(model[plan.scale]) if plan.scale else how
    parts = [model[owner].ravel()[element] for owner, element in plan.intercepts]
    return how._replace(offset=pt.stack(parts).squeeze()) if parts else how


@dataclass(frozen=True)
class _Pilot:
    """Some draws of the model as it was sampled."""

    old: Model
    model: pm.Model
    points: Floats
    rng: np.random.Generator

    @cached_property
    def values(self) -> dict[str, Floats]:
        return self.old.constrain(self.points)

    def at_draws(self, *expressions: Any) -> list[Floats]:
        """Evaluate expressions of the free variables, with a leading axis for the draws."""
        inputs = {rv: rv.type() for rv in self.model.free_RVs}
        observed = {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        outputs = [pt.as_tensor(expression).copy() for expression in expressions]
        outputs = replace_vars_in_graphs(outputs, inputs | observed)
        function = graphs.interpret([*inputs.values()], outputs, graphs.AS_IT_IS)
        return graphs.BatchFunction(function, False)([self.values[rv.name] for rv in inputs])

    def scores_without(self, names: Sequence[str], points: Floats) -> Floats:
        """Give the gradient of the density less the priors of some variables."""
        weights = np.tile([float(v.name in names) for v in self.old.variables], (len(points), 1))
        parts = self.old.structure()
        assert parts is not None
        return self.old.evaluate(points).gradient - parts.priors(points, weights).gradient

    @cached_property
    def likelihood_scores(self) -> Floats:
        return self.scores_without([v.name for v in self.old.variables], self.points)

    def matching(self, sums: Floats, transform: str) -> tuple[str, int] | None:
        """Find the element of a short variable whose likelihood score is `sums` at every draw."""
        for variable in self.old.variables:
            if variable.transform == transform and variable.name not in self.old.fixed:
                scores = self.likelihood_scores[:, self.old.columns[variable.name]][
                    :, :LARGEST_MATRIX
                ]
                is_same = abs(scores - sums[:, None]).max(axis=0) < 1e-4 * abs(sums).max()
                if is_same.any() and not is_learned(
                    self.model, self.model[variable.name].owner.inputs[-1]
                ):
                    return variable.name, int(is_same.argmax())
        return None

    def plan(self, name: str, taken: set[tuple[str, int]]) -> Plan:
        """Choose a variable's new form, or raise `LeftAlone`."""
        rv, columns = self.model[name], self.old.columns[name]
        if not (kind := kind_of(rv)) or (self.model.rvs_to_transforms[rv] and kind != "zero sum"):
            is_effect = isinstance(rv, pt.TensorVariable) and not self.model.rvs_to_transforms[rv]
            is_effect = is_effect and any(is_learned(self.model, x) for x in rv.owner.inputs)
            raise LeftAlone("its prior is not normal" * is_effect)
        prior = partial(effects.mean_and_spread, kind, getattr(rv.owner.op, "constant_term", False))
        mean, spread = prior(rv.owner.inputs)
        x, scores = self.old.split(self.points)[name], self.likelihood_scores[:, columns]
        plan, was_centred = Plan(None), is_learned(self.model, spread)
        means, spreads = self.at_draws(mean, spread)
        if not was_centred:
            if kind not in ("normal", "zero sum") or means.any() or (spreads != 1).any():
                raise LeftAlone
            if effects.centring_in_graph(self.model, name).factor is None:
                found = self.matching((self.points[:, columns] * scores).sum(axis=1), "log")
                if found is None or self.model[found[0]].ndim:
                    raise LeftAlone
                plan = plan._replace(scale=found[0])
        how = _centring(self.model, name, plan)
        x = x.swapaxes(1, 2) if how.is_transposed else x
        [factor] = np.ones((1, len(x))) if how.factor is None else self.at_draws(how.factor)
        form = _Form.of(self, name, how, x, factor)
        if kind == "normal" and how.offset is None and not is_learned(self.model, mean):
            sums = (
                form.to_effect_scores(scores, np.arange(len(x)))
                .reshape(len(x), -1, form.width)
                .sum(axis=1)
            )
            found = [self.matching(each, "") for each in sums.T]
            if all(at and at not in taken and at[0] != name for at in found):
                plan = plan._replace(intercepts=tuple(filter(None, found)))
                how = _centring(self.model, name, plan)
        draws = form.deviations(x)
        if how.offset is not None:
            draws = draws + _spread_over(self.at_draws(how.offset)[0], draws.shape)
        if how.factor is not None or how.offset is not None:
            inner = self.model.rvs_to_transforms[rv]
            plan = plan._replace(
                centred_draws=self.values[name] * factor.reshape(-1, *[1] * rv.ndim)
                if inner
                else draws
            )
        kind = "multivariate normal" if how.is_matrix else kind
        spreads = (
            spreads if was_centred else factor @ factor.swapaxes(1, 2) if how.is_matrix else factor
        )
        stays = "centred" if plan.centred_draws is None else "" if was_centred else "non-centred"
        return plan._replace(transform=self._transform(name, kind, form, draws, spreads, stays))

    def _transform(
        self, name: str, kind: str, form: "_Form", draws: Floats, spreads: Floats, stays: str
    ) -> Any:
        """Fit the transform of the centred effect, unless the form that it `stays` in suits it."""
        rv, shape, flat = self.model[name], draws.shape[1:], draws.reshape(len(draws), -1)
        is_series, is_one_sd = kind in ("random walk", "autoregression"), spreads[0].size == 1
        if kind == "multivariate normal":
            if len(shape) != 2 or shape[1] > MOST_COLUMNS or spreads[0].size != shape[1] ** 2:
                raise LeftAlone(f"it is not a row of up to {MOST_COLUMNS} effects for each group")
            block, sds = (
                shape[1],
                np.einsum("nii->ni", spreads.reshape(-1, shape[1], shape[1])) ** 0.5,
            )
        elif is_series and not (len(shape) == 1 and is_one_sd and shape[0] <= LARGEST_MATRIX):
            raise LeftAlone(f"it is not one series, with one sd and up to {LARGEST_MATRIX} steps")
        else:
            may_rotate = kind == "normal" and is_one_sd and len(shape) == 1
            block, sds = (
                (
                    shape[0]
                    if is_series
                    else None
                    if may_rotate or flat.shape[1] <= LARGEST_MATRIX
                    else 1
                ),
                spreads,
            )
        stand_in = fit_stand_in(partial(form.gradient, name), flat, block, self.rng)
        ratios = stand_in.diagonal.reshape(shape) * _spread_over(sds, draws.shape) ** 2
        of_other_side = 1 / (1 + ratios) if stays == "centred" else ratios / (1 + ratios)
        if stays and np.quantile(of_other_side, 0.9, axis=0).max() < SUITS:
            raise LeftAlone(f"its {stays} form suits it")

        prior = partial(effects.mean_and_spread, kind, getattr(rv.owner.op, "constant_term", False))
        if kind == "multivariate normal":
            return informed.ColumnByColumn(stand_in, draws.mean(axis=0))
        if is_series:
            return informed.Rotated(
                *self._series(rv, kind, stand_in, flat), float(np.median(sds)), prior
            )
        if may_rotate and len(stand_in.pull) == 1:
            return informed.Rotated(stand_in, np.eye(shape[0]), float(np.median(sds)), prior)
        inner = self.model.rvs_to_transforms[rv]
        return informed.Informed(untied(stand_in, flat.mean(axis=0)), shape, prior, inner)

    def _series(
        self, rv: Any, kind: str, stand_in: StandIn, draws: Floats
    ) -> tuple[StandIn, Floats]:
        """Let the draws stand in for the prior of the first values, and give the innovations."""
        rho, size = np.ones(1), draws.shape[1]
        if kind == "autoregression":
            rho = self.at_draws(rv.owner.inputs[0])[0].mean(axis=0)[rv.owner.op.constant_term :]
        of_start = (np.arange(size) < len(rho)) / draws.var(axis=0)
        curvature, pull = (
            stand_in.curvature + np.diag(of_start),
            stand_in.pull + of_start * draws.mean(axis=0),
        )
        lags = np.concatenate([[1], -rho, np.zeros(size - len(rho) - 1)])
        return StandIn(curvature, pull), linalg.toeplitz(lags, np.eye(size)[0])[len(rho) :]


def _spread_over(values: Floats, shape: tuple[int, ...]) -> Floats:
    """Broadcast each draw to the shape of an effect, or leave the effect alone if it is larger."""
    padded = values.reshape(len(values), *[1] * (len(shape) - values.ndim), *values.shape[1:])
    try:
        return np.broadcast_to(padded, shape)
    except ValueError:
        raise LeftAlone("its scale or its mean has another shape") from None


class _Form(NamedTuple):
    """The map from a variable as it was sampled to the deviations of the centred effect."""

    pilot: _Pilot
    matrices: Floats
    """For each draw, what multiplies each row of `width` elements: (draw, row, width, width)."""
    shape: tuple[int, ...]
    is_transposed: bool

    @classmethod
    def of(cls, pilot: _Pilot, name: str, how: Centring, x: Floats, factor: Floats) -> "_Form":
        if not how.is_matrix:
            is_zero_sum = pilot.model.rvs_to_transforms[pilot.model[name]]
            if (
                is_zero_sum
                and how.factor is not None
                and (factor[0].size > 1 or how.offset is not None)
            ):
                raise LeftAlone("it sums to zero, but has several scales or a mean")
            return cls(
                pilot, _spread_over(factor, x.shape).reshape(len(x), -1, 1, 1), x.shape[1:], False
            )
        is_cholesky = factor.shape[1:] == x.shape[2:] * 2 and not np.triu(factor, 1).any()
        if not (is_cholesky and (np.einsum("nii->ni", factor) > 0).all()):
            raise LeftAlone
        return cls(pilot, factor[:, None], x.shape[1:], how.is_transposed)

    @property
    def width(self) -> int:
        return int(self.matrices.shape[-1])

    def deviations(self, x: Floats) -> Floats:
        return (self.matrices @ x.reshape(len(x), -1, self.width, 1)).reshape(x.shape)

    def to_effect_scores(self, scores: Floats, at: Any) -> Floats:
        """Turn the scores of the variable at some draws into those of the effect."""
        if self.is_transposed:
            scores = scores.reshape(len(scores), *self.shape[::-1]).swapaxes(1, 2)
        rows = scores.reshape(len(scores), -1, self.width, 1)
        return np.linalg.solve(self.matrices[at].swapaxes(2, 3), rows).reshape(len(scores), -1)

    def gradient(self, name: str, at: Any, shifts: Floats) -> Floats:
        """Give the score of the effect, less its prior's, once it is shifted from some draws."""
        steps = np.linalg.solve(self.matrices[at], shifts.reshape(len(at), -1, self.width, 1))
        steps = steps.reshape(len(at), *self.shape).swapaxes(1, 1 + self.is_transposed)
        points, columns = self.pilot.points[at], self.pilot.old.columns[name]
        points[:, columns] += steps.reshape(len(at), -1)
        return self.to_effect_scores(self.pilot.scores_without([name], points)[:, columns], at)


def _verify(
    old: Model,
    new: pm.Model,
    values: dict[str, Floats],
    points: Floats,
    changed: dict[str, tuple[str, bool]],
) -> None:
    """Compare the densities at some draws, with a Jacobian that is measured and not derived.

    For each new variable, `changed` has the old one, and whether that is its transpose.
    """
    free, points = free_variables(new), points[:VERIFIED_DRAWS]
    forward = graphs.transform_function(new, free, [False] * len(free))
    coordinates = forward([values[variable.name][: len(points)] for variable in free])[::3]
    names = [variable.name for variable in old.variables]
    backward = graphs.constrain_function(new, free, names)

    def as_old(arrays: list[Floats]) -> Floats:
        return np.asarray(old.points_at(dict(zip(names, backward(arrays), strict=True))))

    log_jacobian, back = np.zeros(len(points)), as_old(coordinates)
    for at in (at for at, variable in enumerate(free) if variable.name in changed):
        name, is_transposed = changed[free[at].name]
        size, transform = coordinates[at][0].size, free[at].transform
        # The map is affine. Its matrix is full, or has a block for each row, or is diagonal.
        is_rows = isinstance(transform, informed.ColumnByColumn)
        block = (
            size
            if isinstance(transform, informed.Rotated)
            else coordinates[at].shape[-1] ** is_rows
        )
        moved = [np.repeat(array, block, axis=0) for array in coordinates]
        moved[at] += np.tile(np.eye(block), (len(points), size // block)).reshape(moved[at].shape)
        slopes = old.split(as_old(moved) - np.repeat(back, block, axis=0))[name]
        slopes = slopes.swapaxes(1, 1 + is_transposed).reshape(len(points), block, -1, block)
        log_jacobian += np.linalg.slogdet(slopes.swapaxes(1, 2))[1].sum(axis=1)
    expected = old.evaluate(points).log_density + log_jacobian
    errors = sum(structure.terms_function(new, free)(coordinates)) - expected
    slack = VERIFIED_ERROR + 1000 * old.epsilon * abs(expected)
    if not ((abs(errors) < slack).all() and np.allclose(back, points, rtol=1e-4, atol=1e-4)):
        raise NKSDError(
            f"The model was not rewritten: with {', '.join(changed)} in another form, its log density "
            f"differs by up to {abs(errors).max():.3g} at the draws. See advise() for lines to type."
        )

"""The choice of a new form for one variable of a PyMC model."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg

from arviz_nksd.adapters.models.pymc_model import informed
from arviz_nksd.adapters.models.pymc_model.effects import (
    Centring,
    LeftAlone,
    centring_in_graph,
    is_learned,
    kind_of,
    prior_of,
)
from arviz_nksd.adapters.models.pymc_model.pilot import CentredView, Pilot, spread_over
from arviz_nksd.core.geometry.curvature import LARGEST_MATRIX, StandIn, fit_stand_in, untied
from arviz_nksd.runtime.arrays import Floats

SUITS = 0.1
"""An effect keeps its form if the other side, its prior or the data, has at most this share of the
precision in nine draws of ten. A transform would then cost more time than it saves."""
MOST_COLUMNS = 6
"""Correlated effects get a transform up to this many columns. Its graph grows with their square."""
SERIES = ("random walk", "autoregression")


class Plan(NamedTuple):
    """What becomes of one variable. It names other variables, so that it holds for a copy too."""

    name: str
    scale: str | None = None
    """The variable that multiplies it, if its graph does not show that."""
    intercepts: tuple[tuple[str, int], ...] = ()
    """The variable and element that it is centred on; one for each column of correlated effects."""
    centred_draws: Floats | None = None
    """The draws of the centred effect that takes its place, if one does."""
    transform: Any = None

    def centring(self, model: pm.Model) -> Centring:
        """Write the change of form in the variables of a model."""
        rv = model[self.name]
        how = Centring(model[self.scale]) if self.scale else centring_in_graph(model, self.name)
        how = Centring() if is_learned(model, prior_of(rv)(rv.owner.inputs)[1]) else how
        parts = [model[owner].ravel()[element] for owner, element in self.intercepts]
        return how._replace(offset=pt.stack(parts).squeeze()) if parts else how


def make_plan(
    pilot: Pilot, name: str, taken: Collection[tuple[str, int]], rng: np.random.Generator
) -> Plan:
    """Choose a variable's new form, or raise `LeftAlone`. Other effects have `taken` intercepts."""
    model, rv = pilot.model, pilot.model[name]
    kind, inner = kind_of(rv), model.rvs_to_transforms[rv]
    if isinstance(inner, informed.Informed | informed.ColumnByColumn):
        raise LeftAlone("it has been reparametrised already")
    if not kind or (inner and kind != "zero sum"):
        is_effect = not inner and is_learned(model, *rv.owner.inputs)
        raise LeftAlone("its prior is of a kind that is not taken" * is_effect)
    mean, spread = prior_of(rv)(rv.owner.inputs)
    plan = Plan(name) if is_learned(model, spread) else _of_non_centred(pilot, name)
    how = plan.centring(model)
    view = CentredView.of(pilot, name, how)
    if kind == "normal" and how.offset is None and not is_learned(model, mean):
        found = [pilot.matching(score, "") for score in view.summed_scores]
        if all(at and at not in taken and at[0] != name for at in found):
            plan = plan._replace(intercepts=tuple(filter(None, found)))
            how = plan.centring(model)

    if how.factor is not None:
        spread = how.factor @ how.factor.T if how.is_matrix else how.factor
    offsets, spreads = pilot.at_draws(0.0 if how.offset is None else how.offset, spread)
    draws = view.deviations + spread_over(offsets, view.sampled.shape)
    if inner and (spreads[0].size > 1):
        raise LeftAlone("it sums to zero, and has several scales")
    if how.factor is not None or how.offset is not None:
        own = pilot.values[name]
        plan = plan._replace(
            centred_draws=own * spread_over(spreads, own.shape) if inner else draws
        )
    form = "non-centred" if how.factor is not None else "" if plan.intercepts else "centred"
    kind = "multivariate normal" if how.is_matrix else kind
    return plan._replace(transform=_transform(view, kind, form, draws, spreads, rng))


def _of_non_centred(pilot: Pilot, name: str) -> Plan:
    """Find the scale of standard normals in the graph, or else by the score that it must have."""
    rv, columns = pilot.model[name], pilot.old.columns[name]
    means, sds = pilot.at_draws(*prior_of(rv)(rv.owner.inputs))
    if kind_of(rv) not in ("normal", "zero sum") or means.any() or (sds != 1).any():
        raise LeftAlone
    if centring_in_graph(pilot.model, name).factor is not None:
        return Plan(name)
    outward = pilot.points[:, columns] * pilot.likelihood_scores[:, columns]
    if (found := pilot.matching(outward.sum(axis=1), "log")) is None or pilot.model[found[0]].ndim:
        raise LeftAlone
    return Plan(name, scale=found[0])


def _transform(
    view: CentredView,
    kind: str,
    form: str,
    draws: Floats,
    spreads: Floats,
    rng: np.random.Generator,
) -> Any:
    """Fit the transform of the centred effect, unless the `form` that it could keep suits it."""
    rv, shape, flat = view.pilot.model[view.name], draws.shape[1:], draws.reshape(len(draws), -1)
    is_plain_vector = len(shape) == 1 and spreads[0].size == 1
    block = shape[0] if kind in SERIES else None
    if kind == "multivariate normal":
        if len(shape) != 2 or shape[1] > MOST_COLUMNS or spreads[0].size != shape[1] ** 2:
            raise LeftAlone(f"it is not a row of up to {MOST_COLUMNS} effects for each group")
        block, spreads = shape[1], np.einsum("nii->ni", spreads.reshape(-1, *shape[1:] * 2)) ** 0.5
    elif kind in SERIES and not (is_plain_vector and shape[0] <= LARGEST_MATRIX):
        raise LeftAlone(f"it is not one series, with one sd and up to {LARGEST_MATRIX} steps")
    stand_in = fit_stand_in(view.gradient, flat, block, rng)
    of_prior = 1 / (1 + stand_in.diagonal.reshape(shape) * spread_over(spreads, draws.shape) ** 2)
    of_other_side = of_prior if form == "centred" else 1 - of_prior
    if form and np.quantile(of_other_side, 0.9, axis=0).max() < SUITS:
        raise LeftAlone(f"its {form} form suits it")

    sd, inner = float(np.median(spreads)), view.pilot.model.rvs_to_transforms[rv]
    if kind == "multivariate normal":
        return informed.ColumnByColumn(stand_in, draws.mean(axis=0))
    if kind in SERIES:
        return informed.Rotated(*_series(view.pilot, rv, stand_in, flat), sd, prior_of(rv))
    if kind == "normal" and is_plain_vector and len(stand_in.pull) == 1:
        return informed.Rotated(stand_in, np.eye(shape[0]), sd, prior_of(rv))
    return informed.Informed(untied(stand_in, flat.mean(axis=0)), shape, prior_of(rv), inner)


def _series(pilot: Pilot, rv: Any, stand_in: StandIn, draws: Floats) -> tuple[StandIn, Floats]:
    """Let the draws stand in for the prior of the first values, and give the innovations."""
    rho: Floats = np.ones(1)
    size = draws.shape[1]
    if kind_of(rv) == "autoregression":
        rho = pilot.at_draws(rv.owner.inputs[0])[0].mean(axis=0)[rv.owner.op.constant_term :]
    of_start = (np.arange(size) < len(rho)) / draws.var(axis=0)
    pull = stand_in.pull + of_start * draws.mean(axis=0)
    lags = np.concatenate([[1], -rho, np.zeros(size - len(rho) - 1)])
    innovations = linalg.toeplitz(lags, np.eye(size)[0])[len(rho) :]
    return StandIn(stand_in.curvature + np.diag(of_start), pull), innovations

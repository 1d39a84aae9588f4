"""One new form for several variables, which is exact at any scales if the model is normal.

`standardise` gives each element a curvature and fixed couplings with the coarser variables. That
fails where the couplings move with the scales, as they do in two cases. With few groups, the
intercept is known only as well as the groups' scale allows, so it has a funnel of its own. And the
elements of a Gaussian process are correlated in a way that its length scale sets. Such variables
are standardised together, by a Cholesky factor that is computed afresh for each gradient.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from arviz_nksd.adapters.models.effects import Effect, Hierarchy
from arviz_nksd.adapters.models.plan import JointStandardisation, Member
from arviz_nksd.cure.curvature import Approximation, Component, Frame, LocalFit, averaged
from arviz_nksd.cure.standardise import Measured, deviations_of, find_noise, follow
from arviz_nksd.runtime.arrays import Floats

FUNNEL_DEPTH = 0.25
"""A coefficient has a funnel if its log sd, given the scales, has this sd over the draws."""
ILL_CONDITIONED = 100.0
"""A correlated vector is worth the Cholesky factors if, over the draws and after a diagonal mass
matrix, its largest precision in any direction is this many times its smallest."""


class Joined(NamedTuple):
    """Variables laid side by side. Each array has a leading axis for the draws."""

    members: Sequence[Measured]
    """They have no fits of their own."""
    prior_roots: Floats
    """These turn independent standard normals into the sampled values, less their locations."""
    factors: Floats
    """These turn the sampled values into what the likelihood sees."""
    deviations: Floats
    """The sampled values less their locations."""
    slopes: Floats
    """How the locations, as the likelihood sees them, rise with the members. It has no draws."""
    offsets: Floats
    """What is left of the locations that do so. It has no draws."""

    @property
    def component(self) -> Component:
        """All the members as one component, whose Hessian can be measured."""
        parts = [member.component for member in self.members]
        return Component(
            columns=np.concatenate([part.columns for part in parts]),
            draws=np.hstack([part.draws for part in parts]),
            unit=np.concatenate([part.unit for part in parts]),
            frame=partial(_frame_at, self),
        )


def join(members: Sequence[Measured]) -> Joined:
    """Describe the prior of some variables as one."""
    effects = [member.effect for member in members]
    locations = [_flat(effect, effect.location) for effect in effects]
    factors = [_factors(effect) for effect in effects]
    rises = [
        _rise_with_members(effect, np.einsum("nij,nj->ni", factor, location), members)
        for effect, factor, location in zip(effects, factors, locations, strict=True)
    ]
    sampled = np.hstack([_flat(effect, effect.sampled) for effect in effects])
    return Joined(
        members=members,
        prior_roots=_side_by_side([_prior_roots(effect) for effect in effects]),
        factors=_side_by_side(factors),
        deviations=sampled - np.hstack(locations),
        slopes=np.vstack(rises)[:, 1:],
        offsets=np.vstack(rises)[:, 0],
    )


def _flat(effect: Effect, values: Floats) -> Floats:
    return np.broadcast_to(values, effect.sampled.shape).reshape(len(values), -1)


def _diagonal_matrices(effect: Effect, values: Floats) -> Floats:
    return _flat(effect, values)[:, None] * np.eye(effect.size)


def _prior_roots(effect: Effect) -> Floats:
    if effect.has_covariance:
        return np.linalg.cholesky(effect.scale)
    return _diagonal_matrices(effect, effect.scale)


def _factors(effect: Effect) -> Floats:
    return effect.factor if effect.usage.is_matrix else _diagonal_matrices(effect, effect.factor)


def _side_by_side(matrices: Sequence[Floats]) -> Floats:
    return np.array([linalg.block_diag(*at_draw) for at_draw in zip(*matrices, strict=True)])


def _rise_with_members(effect: Effect, location: Floats, members: Sequence[Measured]) -> Floats:
    """Regress a location on a constant and on the members that it depends on, if there are any."""
    is_parent = np.concatenate(
        [np.full(e.size, e.name in effect.location_parents) for e, _, _ in members]
    )
    coefficients = np.zeros((effect.size, 1 + len(is_parent)))
    if is_parent.any():
        predictors = np.hstack([np.ones((len(location), 1)), *(m.component.draws for m in members)])
        is_used = np.append(True, is_parent)
        coefficients[:, is_used] = np.linalg.lstsq(predictors[:, is_used], location, None)[0].T
    return coefficients


def _frame_at(joined: Joined, draw: int) -> Frame:
    to_sampled = np.linalg.inv(joined.factors[draw])
    to_normals = np.linalg.inv(joined.prior_roots[draw])
    whitening = to_normals @ to_sampled @ (np.eye(len(to_sampled)) - joined.slopes)
    whitened = to_normals @ joined.deviations[draw]
    return Frame(sparse.csr_array(to_sampled), sparse.csr_array(whitening), whitened)


def standardise_jointly(
    hierarchy: Hierarchy, joined: Joined, fits: Sequence[LocalFit], earlier: Sequence[Measured]
) -> JointStandardisation | None:
    """Fit the new form, given the `earlier` variables; None if it is not worth its cost."""
    effects = [member.effect for member in joined.members]
    noise, weights_of_fits = find_noise(hierarchy.top_scales, fits)
    given = deviations_of(effects, earlier)
    width = len(joined.slopes)
    seen = averaged(fits, weights_of_fits, joined.component.draws, given, width)
    approximation = _less_locations(joined, seen)
    [curvature] = approximation.curvature

    noise_precision = np.ones(len(given)) if noise is None else hierarchy.top_scales[noise] ** -2.0
    roots = joined.factors @ joined.prior_roots
    of_data = roots.swapaxes(1, 2) @ curvature @ roots * noise_precision[:, None, None]
    precisions = np.eye(width) + of_data  # They are those of the prior's standard normals.
    if not (_has_funnel(effects, precisions) or _is_ill_conditioned(joined, precisions)):
        return None

    sds = np.sqrt(np.einsum("nij,nij->ni", roots, roots @ np.linalg.inv(precisions)))
    in_sds = np.median(noise_precision) * np.median(sds, axis=0)
    followed, information, _ = follow(approximation, earlier, in_sds, hierarchy.on_data)
    members = tuple(Member(e.name, e.usage, e.sampled.shape[1:]) for e in effects)
    return JointStandardisation(members, curvature, information, followed, noise)


def _less_locations(joined: Joined, seen: Approximation) -> Approximation:
    """Take each member whose location depends on other members as its distance from that."""
    to_seen = np.linalg.inv(np.eye(len(joined.slopes)) - joined.slopes)
    [curvature] = seen.curvature
    return Approximation(
        curvature=(to_seen.T @ curvature @ to_seen)[None],
        information=to_seen.T @ (seen.information - curvature @ to_seen @ joined.offsets),
        coupling=to_seen.T @ seen.coupling,
    )


def _has_funnel(effects: Sequence[Effect], precisions: Floats) -> bool:
    """Tell whether a coefficient's spread, with the effects summed out, follows the scales."""
    is_coefficient = np.concatenate([np.full(e.size, not e.is_hierarchical) for e in effects])
    variances = np.einsum("nii->ni", np.linalg.inv(precisions))[:, is_coefficient]
    return bool((np.log(variances).std(axis=0) / 2 > FUNNEL_DEPTH).any())


def _is_ill_conditioned(joined: Joined, precisions: Floats) -> bool:
    """Tell whether there is a correlated vector, and no one step size suits the sampled values."""
    if not any(member.effect.is_correlated_vector for member in joined.members):
        return False
    roots = joined.prior_roots
    covariances = roots @ np.linalg.solve(precisions, roots.swapaxes(1, 2))
    sds = np.median(np.einsum("nii->ni", covariances), axis=0) ** 0.5
    variances = np.linalg.eigvalsh(covariances / np.outer(sds, sds))
    return bool(variances.max() > ILL_CONDITIONED * variances.min())

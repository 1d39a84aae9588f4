"""The transforms of variables that are standardised together.

Let w be the independent standard normals behind their priors. Given the scales, w is about normal,
with a precision L L' and an information b. So ``L' w - inv(L) b`` is about standard normal. L' is
upper triangular, so each variable's part of that involves only itself and the variables after it.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from arviz_nksd.adapters.models.plan import JointStandardisation
from arviz_nksd.adapters.models.pymc_model.effect_families import Inputs
from arviz_nksd.adapters.models.pymc_model.effect_graphs import EffectGraph, constant, parents
from arviz_nksd.adapters.models.pymc_model.informed import Standardising


class Jointly(Standardising):
    """For one of the variables. It is given its own block of L, and the rest of its sum."""

    def __init__(self, effect: EffectGraph, shape: tuple[int, ...]) -> None:
        super().__init__(effect)
        self.shape = shape if effect.rv.ndim else ()
        self.size = math.prod(shape)

    def flat(self, values: TensorVariable) -> TensorVariable:
        """Give a value for each element, as a vector."""
        # With added zeros instead, PyMC 5 would rewrite the prior's density without end.
        return pt.broadcast_to(values, self.shape).ravel()

    def prior_root(self, inputs: Inputs) -> TensorVariable:
        """Give the sd of each element, or the Cholesky factor of their covariance."""
        scale = self.parameters(inputs).scale
        return pt.linalg.cholesky(scale) if self.family.has_covariance else self.flat(scale)

    def whitened(self, unconstrained: TensorVariable, inputs: Inputs) -> TensorVariable:
        """Give the standard normals behind the prior."""
        deviations = (unconstrained - self.parameters(inputs).location).ravel()
        root = self.prior_root(inputs)
        if root.ndim == 1:
            return deviations / root
        return pt.linalg.solve_triangular(root, deviations, lower=True, check_finite=False)

    def standardised(self, unconstrained: TensorVariable, inputs: Inputs) -> TensorVariable:
        """Turn the variable's usual unconstrained values into standard ones."""
        block, rest = self.given(inputs)
        return (pt.dot(self.whitened(unconstrained, inputs), block) + rest).reshape(self.shape)

    def restored(self, standard: TensorVariable, inputs: Inputs) -> TensorVariable:
        """Turn standard values into the variable's usual unconstrained ones."""
        block, rest = self.given(inputs)
        own_part = standard.ravel() - rest
        if self.size == 1:
            whitened = own_part / block[0]
        else:
            whitened = pt.linalg.solve_triangular(
                block.T, own_part, lower=False, check_finite=False
            )
        root = self.prior_root(inputs)
        deviations = root * whitened if root.ndim == 1 else pt.dot(root, whitened)
        return self.parameters(inputs).location + deviations.reshape(self.shape)

    def log_slopes(self, standard: TensorVariable, inputs: Inputs) -> TensorVariable:
        """Give terms that sum to the log Jacobian, from the diagonals of its triangular factors."""
        block, _ = self.given(inputs)
        root = self.prior_root(inputs)
        sds = root if root.ndim == 1 else pt.diagonal(root)
        return (pt.log(sds) - pt.log(pt.diagonal(block))).reshape(self.shape)


def joint_transforms(
    model: pm.Model,
    form: JointStandardisation,
    effects: Sequence[EffectGraph],
    information: TensorVariable,
    weight: TensorVariable,
) -> Iterator[tuple[Jointly, Sequence[TensorVariable]]]:
    """Give each member's transform, and what that is given."""
    transforms = [Jointly(e, member.shape) for e, member in zip(effects, form.members, strict=True)]
    members = list(zip(effects, transforms, strict=True))
    names = {member.name for member in form.members}
    locations = pt.concatenate([_seen_location(model, *member, names) for member in members])
    roots = [_seen_root(*member) for member in members]
    spans = [slice(*span) for span in pairwise(np.cumsum([0, *(t.size for t in transforms)]))]

    curvature = constant(form.curvature)
    score = information - pt.dot(curvature, locations)
    if all(root.ndim == 1 for root in roots):
        sds = pt.concatenate(roots)
        of_data = sds[:, None] * curvature * sds
        whitened_score = sds * score
    else:
        root = _block_diagonal(roots, spans)
        of_data = pt.dot(root.T, pt.dot(curvature, root))
        whitened_score = pt.dot(score, root)
    lower = pt.linalg.cholesky(constant(np.eye(len(curvature))) + weight * of_data)
    centre = pt.linalg.solve_triangular(
        lower, weight * whitened_score, lower=True, check_finite=False
    )

    whitened = [t.whitened(e.unconstrained, e.rv.owner.inputs) for e, t in members]
    for number, (transform, span) in enumerate(zip(transforms, spans, strict=True)):
        rest = -centre[span]
        if later := whitened[number + 1 :]:
            rest += pt.dot(pt.concatenate(later), lower[span.stop :, span])
        yield transform, (lower[span, span], rest)


def _seen_location(
    model: pm.Model, effect: EffectGraph, transform: Jointly, members: set[str]
) -> TensorVariable:
    """Give a location times its factor, or zero if the plan takes the distance from it."""
    location = effect.parameters.location
    if not members.isdisjoint(parents(model, location)):
        return transform.flat(pt.constant(constant(0)))
    if effect.usage.is_matrix:
        return pt.dot(effect.factor, transform.flat(location))
    return transform.flat(location if effect.factor is None else effect.factor * location)


def _seen_root(effect: EffectGraph, transform: Jointly) -> TensorVariable:
    """Give what turns standard normals into what the likelihood sees: sds, or a matrix."""
    root = transform.prior_root(effect.rv.owner.inputs)
    if effect.factor is None:
        return root
    if effect.usage.is_matrix:
        return effect.factor * root
    factors = transform.flat(effect.factor)
    return factors * root if root.ndim == 1 else factors[:, None] * root


def _block_diagonal(roots: Sequence[TensorVariable], spans: Sequence[slice]) -> TensorVariable:
    matrix = pt.zeros((spans[-1].stop, spans[-1].stop), dtype=roots[0].dtype)
    for root, span in zip(roots, spans, strict=True):
        matrix = pt.set_subtensor(matrix[span, span], pt.diag(root) if root.ndim == 1 else root)
    return matrix

"""The change of coordinates that takes the funnel out of a hierarchy.

Given a scale t, the other coordinates are close to normal, with a precision A exp(rate t) + B.
Their scores are then linear in them, so a regression finds A, B and the mean. Standardising by
those generalises the non-centred form: Papaspiliopoulos, Roberts and Sköld (2007), "A general
framework for the parametrization of hierarchical models". Any fit gives a valid map.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.sample import Points
from arviz_nksd.runtime.arrays import Floats, Ints


class Neck(NamedTuple):
    """A coordinate towards one side of which other scores grow."""

    column: int
    side: int


class Basis(NamedTuple):
    """Directions in which the members are independent, as maps of rows."""

    into: Floats
    out_of: Floats


class MemberNormal(NamedTuple):
    """The members' normal distribution at each of some points, each shaped (point, member)."""

    mean: Floats
    precision: Floats
    growth: Floats
    """The factor by which the funnel's part of the precision has grown, shaped (point, 1)."""


@dataclass(frozen=True)
class Straightening:
    """Along `column`, how the `members` narrow around a mean that depends on the `anchors`.

    The members are the coordinates that the map moves, such as a group's effects. The anchors are
    those that it leaves in place and predicts the members from, such as the group's mean.
    """

    column: int
    rate: float
    """How fast the log of the growth rises with `column`. Its sign is the side of the neck."""
    members: Ints
    anchors: Ints
    origin: Floats
    scale: Floats
    """The centre and sd of every coordinate. The growth is 1 where `column` is at its origin."""
    basis: Basis | None
    growing: Floats
    steady: Floats
    """Each member's precision is ``growing * growth + steady``."""
    growing_weights: Floats
    steady_weights: Floats
    """The precision times the mean has the same two parts, and each is linear in the anchors. These
    are their intercepts and slopes, each shaped (1 + anchor, member)."""
    drift: Floats
    """What each unit of `column` adds to each member's precision times its mean."""

    def carry(self, points: Floats, destinations: Floats) -> tuple[Floats, Floats]:
        """Move points to other values of `column`, and give the log of each map's Jacobian."""
        here = self._conditional(points, points[:, self.column])
        there = self._conditional(points, destinations)
        factor = np.sqrt(here.precision / there.precision)
        moved = points.copy()
        deviations = (self._member_values(points) - here.mean) * factor
        moved[:, self.members] = self._member_coordinates(there.mean + deviations)
        moved[:, self.column] = destinations
        return moved, np.log(factor).sum(axis=1)

    def straighten(self, draws: Floats, scores: Floats) -> Points:
        """Carry the members to the origin of `column`, and give the scores of the result."""
        positions = draws[:, self.column]
        origin = np.full(len(draws), self.origin[self.column])
        straight, _ = self.carry(draws, origin)
        straight[:, self.column] = positions

        here = self._conditional(draws, positions)
        there = self._conditional(draws, origin)
        member_scores = scores[:, self.members] * self.scale[self.members]
        if self.basis is not None:
            member_scores = member_scores @ self.basis.out_of.T
        carried_scores = member_scores * np.sqrt(there.precision / here.precision)
        new_scores = scores.copy()

        # These are derivatives along `column`: of the log precision, of the precision times the
        # mean, and of a member whose straightened value stays the same.
        narrowing = self.rate * self.growing * here.growth / here.precision
        growing_part = self._predictors(draws) @ self.growing_weights
        weighted_slope = self.rate * here.growth * growing_part + self.drift
        values = self._member_values(draws)
        velocity = weighted_slope / here.precision - narrowing * (values + here.mean) / 2
        new_scores[:, self.column] += (member_scores * velocity - narrowing / 2).sum(axis=1)

        through_here = self._through_means(member_scores, here)
        through_there = self._through_means(carried_scores, there)
        new_scores[:, self.anchors] += (through_here - through_there) / self.scale[self.anchors]

        if self.basis is not None:
            carried_scores = carried_scores @ self.basis.into.T
        new_scores[:, self.members] = carried_scores / self.scale[self.members]
        return Points(straight, new_scores)

    def _through_means(self, member_scores: Floats, at: MemberNormal) -> Floats:
        """Give what the members' scores add to the anchors', which move the members' means."""
        weighted = member_scores / at.precision
        growing = weighted @ self.growing_weights[1:].T
        return at.growth * growing + weighted @ self.steady_weights[1:].T

    def _predictors(self, points: Floats) -> Floats:
        """Give a column of ones, and the standardised anchors."""
        values = (points[:, self.anchors] - self.origin[self.anchors]) / self.scale[self.anchors]
        return np.column_stack([np.ones(len(points)), values])

    def _conditional(self, points: Floats, positions: Floats) -> MemberNormal:
        """Give the members' distribution given the points' anchors, at `positions` of `column`."""
        offset = (positions - self.origin[self.column])[:, None]
        predictors = self._predictors(points)
        growth = np.exp(self.rate * offset)
        precision = self.growing * growth + self.steady
        growing_part = growth * (predictors @ self.growing_weights)
        weighted_mean = growing_part + predictors @ self.steady_weights + offset * self.drift
        return MemberNormal(weighted_mean / precision, precision, growth)

    def _member_values(self, points: Floats) -> Floats:
        """Give the members, standardised and in the `basis`."""
        values = (points[:, self.members] - self.origin[self.members]) / self.scale[self.members]
        return values if self.basis is None else values @ self.basis.into

    def _member_coordinates(self, values: Floats) -> Floats:
        """Undo `_member_values`."""
        values = values if self.basis is None else values @ self.basis.out_of
        return values * self.scale[self.members] + self.origin[self.members]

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
from arviz_nksd.runtime.types import Floats, Ints


class Basis(NamedTuple):
    """Directions in which the members are independent, as maps of rows."""

    into: Floats
    out_of: Floats


class Conditional(NamedTuple):
    """The members' normal distribution at each of some points, each shaped (point, member)."""

    mean: Floats
    precision: Floats
    growth: Floats
    """(point, 1): the factor by which the funnel's part of the precision has grown."""


@dataclass(frozen=True)
class Straightening:
    """Along `column`, how the `members` narrow around a mean that depends on the `anchors`."""

    column: int
    rate: float
    """Its sign is the side of the neck."""
    members: Ints
    anchors: Ints
    origin: Floats
    scale: Floats
    """Of all coordinates. The growth is 1 where `column` is at its origin."""
    basis: Basis | None
    growing: Floats
    steady: Floats
    """Each shaped (member,): the precision is ``growing * growth + steady``."""
    growing_pull: Floats
    steady_pull: Floats
    """Each shaped (1 + anchor, member): the same for the precision times the mean."""
    drift: Floats
    """(member,): what `column` itself adds to that, for each unit."""

    def carry(self, points: Floats, destinations: Floats) -> tuple[Floats, Floats]:
        """Move points to other values of `column`, and give the log of each map's Jacobian."""
        here = self._conditional(points, points[:, self.column])
        there = self._conditional(points, destinations)
        factor = np.sqrt(here.precision / there.precision)
        moved = points.copy()
        moved[:, self.members] = self._place(there.mean + (self._read(points) - here.mean) * factor)
        moved[:, self.column] = destinations
        return moved, np.log(factor).sum(axis=1)

    def straighten(self, draws: Floats, scores: Floats) -> Points:
        """Carry the members to the origin of `column`, and give the scores of the result."""
        t, origin = draws[:, self.column], np.full(len(draws), self.origin[self.column])
        here, there = self._conditional(draws, t), self._conditional(draws, origin)
        factor = np.sqrt(there.precision / here.precision)
        own = scores[:, self.members] * self.scale[self.members]
        own = own if self.basis is None else own @ self.basis.out_of.T
        narrowing = self.rate * self.growing * here.growth / here.precision
        pull = self.rate * here.growth * (self._anchors(draws) @ self.growing_pull) + self.drift
        velocity = pull / here.precision - narrowing * (self._read(draws) + here.mean) / 2

        def through_anchors(weights: Floats, at: Conditional) -> Floats:
            weights = weights / at.precision
            return (
                at.growth * (weights @ self.growing_pull[1:].T) + weights @ self.steady_pull[1:].T
            )

        straight, result = self.carry(draws, origin)[0], scores.copy()
        straight[:, self.column] = t
        result[:, self.column] += (own * velocity - narrowing / 2).sum(axis=1)
        extra = through_anchors(own, here) - through_anchors(own * factor, there)
        result[:, self.anchors] += extra / self.scale[self.anchors]
        own = own * factor if self.basis is None else (own * factor) @ self.basis.into.T
        result[:, self.members] = own / self.scale[self.members]
        return Points(straight, result)

    def _anchors(self, points: Floats) -> Floats:
        values = (points[:, self.anchors] - self.origin[self.anchors]) / self.scale[self.anchors]
        return np.column_stack([np.ones(len(points)), values])

    def _conditional(self, points: Floats, t: Floats) -> Conditional:
        offset, anchors = (t - self.origin[self.column])[:, None], self._anchors(points)
        growth = np.exp(self.rate * offset)
        precision = self.growing * growth + self.steady
        pull = growth * (anchors @ self.growing_pull) + anchors @ self.steady_pull
        return Conditional((pull + offset * self.drift) / precision, precision, growth)

    def _read(self, points: Floats) -> Floats:
        values = (points[:, self.members] - self.origin[self.members]) / self.scale[self.members]
        return values if self.basis is None else values @ self.basis.into

    def _place(self, values: Floats) -> Floats:
        values = values if self.basis is None else values @ self.basis.out_of
        return values * self.scale[self.members] + self.origin[self.members]

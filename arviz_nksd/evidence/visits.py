"""How often a run visits a tail that an earlier run of the same posterior missed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.core.record import Tail
from arviz_nksd.runtime.arrays import Bools, as_floats
from arviz_nksd.values import TailMass

SMALLEST_PART = 0.005
"""A tail is cut into ever deeper parts, each with half the mass, down to this mass."""


class MissedTail(NamedTuple):
    """A tail that a run did not reach, and where that run had its coordinate."""

    tail: TailMass
    value_name: str
    """The name of the variable on the scale on which it was sampled."""
    element: int
    forms: frozenset[str]
    """The same names of all variables. They differ once the model has been rewritten."""


class Visits(NamedTuple):
    """The share of a run's draws beyond one place, beside the mass that was measured there."""

    value: float
    """The place, on the variable's own scale."""
    share: float
    share_error: float
    mass: float
    mass_error: float


def forms_of(scored: ScoredTrace) -> frozenset[str]:
    """Name each variable together with its transform."""
    return frozenset(variable.value_name for variable in scored.variables)


def locate(tail: TailMass, scored: ScoredTrace) -> MissedTail:
    """Describe a tail by names, so that it can be found in another form of the model."""
    assert tail.curve is not None
    variable, element = scored.locate_column(tail.curve.column)
    return MissedTail(tail, variable.value_name, element, forms_of(scored))


def count_visits(missed: MissedTail, scored: ScoredTrace, own: Sequence[Tail]) -> list[Visits]:
    """Count the draws in a tail and in its deeper parts, the whole tail first.

    `own` are the tails that were measured from these draws. If this tail is among them, the two
    measurements are averaged. The list is empty if the variable now has another transform.
    """
    names = [v.name for v in scored.variables if v.value_name == missed.value_name]
    if not names:
        return []
    column = scored.spans[names[0]].start + missed.element
    first = missed.tail.curve
    assert first is not None
    assert first.values is not None
    curves = [first, *(tail for tail in own if (tail.column, tail.side) == (column, first.side))]
    draws = as_floats(scored.whole.draws[:, :, column])
    parts = []
    for edge in _edges(first, missed.tail.edge):
        share, share_error = _mean_and_error(first.side * (draws - edge) > 0)
        masses = [curve.beyond(edge) for curve in curves]
        mass = float(np.mean([measured.estimate for measured in masses]))
        mass_error = float(np.linalg.norm([measured.standard_error for measured in masses])) / len(
            masses
        )
        parts.append(Visits(first.at(edge, first.values), share, share_error, mass, mass_error))
    return parts


def _edges(curve: Tail, last_draw: float) -> list[float]:
    """Give the last draw, and the places beyond which half as much mass lies as beyond the last."""
    edges = [last_draw]
    mass = curve.beyond(last_draw).estimate / 2
    while mass >= SMALLEST_PART:
        edges.append(float(np.interp(mass, curve.masses[::-1], curve.cuts[::-1])))
        mass /= 2
    return edges


def _mean_and_error(is_inside: Bools) -> tuple[float, float]:
    """Give the share of draws, shaped (chain, draw), with its Monte Carlo error."""
    import arviz as az

    share = float(is_inside.mean())
    if share in (0, 1):
        return share, 0.0
    return share, np.asarray(az.mcse(is_inside.astype(float), method="mean")).item()

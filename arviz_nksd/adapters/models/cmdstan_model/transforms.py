"""Stan's transforms of single numbers, recognised from a few draws in both forms.

The executable cannot constrain a point. These cover bounds, offsets and multipliers that are data.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from arviz_nksd.runtime.arrays import Floats

Link = Callable[[Floats], Floats]
LINKS: tuple[tuple[Link, Link], ...] = (
    (np.positive, np.positive),
    (np.exp, np.log),
    (expit, logit),
)
"""The links that are tried, each with its inverse."""
FIT_TOLERANCE = 1e-11
"""The relative error that rounding can leave in the fit of the right link."""
FEWEST_VALUES = 4
"""An offset and a factor are fitted to at least this many values. A wrong link could fit fewer."""


class Elementwise(NamedTuple):
    """The map ``offset + factor * link(u)``, with an offset and a factor for each element."""

    link: Link
    inverse: Link
    offset: Floats | float = 0.0
    factor: Floats | float = 1.0

    def constrain(self, values: Floats) -> Floats:
        """Map draws shaped (draw, element)."""
        with np.errstate(all="ignore"):
            return self.offset + self.factor * self.link(values)

    def unconstrain(self, x: Floats) -> Floats:
        """Map them back. Outside the bounds that gives NaN, and on one an infinity."""
        with np.errstate(all="ignore"):
            return self.inverse((x - self.offset) / self.factor)


def recognise(values: Floats, x: Floats) -> Elementwise | None:
    """Find the map from unconstrained `values` to `x`, both shaped (draw, element), if any fits."""
    if values.shape != x.shape:
        return None
    plain = [Elementwise(*pair) for pair in LINKS]
    is_varied = len(np.unique(values, axis=0)) >= FEWEST_VALUES
    for candidates in (plain, [_fitted(map_, values, x) for map_ in plain if is_varied]):
        errors = [(abs(c.constrain(values) - x) / abs(x).max(axis=0)).max() for c in candidates]
        if np.nan_to_num(errors, nan=np.inf).min(initial=np.inf) < FIT_TOLERANCE:
            return candidates[int(np.nanargmin(errors))]
    return None


def _fitted(plain: Elementwise, values: Floats, x: Floats) -> Elementwise:
    with np.errstate(all="ignore"):
        linked = plain.link(values)
        centred = linked - linked.mean(axis=0)
        factor = (centred * (x - x.mean(axis=0))).sum(axis=0) / (centred**2).sum(axis=0)
        offset = (x - factor * linked).mean(axis=0)
        # A bound of zero must be exact, since draws can be as close to it as they like.
        offset[abs(offset) < FIT_TOLERANCE * abs(x).max(axis=0)] = 0
    return plain._replace(offset=offset, factor=factor)

"""A scale that runs to zero, because the model fits some data exactly."""

import numpy as np

from arviz_nksd.causes.changes import Picture
from arviz_nksd.causes.faults import AllowForNoise
from arviz_nksd.core.draws.sample import log_densities
from arviz_nksd.explain.excerpt import FEWEST_DRAWS, Excerpt
from arviz_nksd.explain.trouble import Trouble
from arviz_nksd.runtime.arrays import Floats

MOST_CHAINS = 8
MOST_SUSPECTS = 8
"""This many chains are examined, and in each this many of the smallest scales."""
TINY = np.log(1e-5)
"""Only a scale whose logarithm is below this is suspected, or a precision above its inverse."""
VANISHED = np.log(1e-40)
"""No unit of measurement explains a scale whose logarithm is below this."""
AT_ROUNDING = 1e-4
"""A fit is exact if rounding some parameter changes the log density by this much."""
NEARLY_EXACT = 1e6
"""It is also taken to be if a parameter is fixed to one part in so many, and the scale is still
pulled down at nearly every draw. A sampler's fixed step often stops it short of the rounding."""
ONE_SIDED = 0.8
"""That pull is one-sided if the mean sign of the scale's score is beyond this."""
DECADES = np.arange(1.5, 4)
SHOWN_DECADES = np.linspace(1, 10)
"""The density is examined, and shown, at these orders of magnitude above the scale."""
LEAST_FALL = 0.5 * np.log(10)
MOST_UNEVEN = 1.2
"""Over each that is examined, its log must fall by this, and by the same to within this factor.
Two observations that are fitted exactly give twice that fall."""


def exact_fit(trouble: Trouble) -> AllowForNoise | None:
    """Examine each chain alone, since one that gets there is often frozen, and so set aside."""
    scored = trouble.all_chains
    for chain in range(min(len(scored.chain_names), MOST_CHAINS)):
        excerpt = Excerpt.load(scored.chains(np.array([chain])), FEWEST_DRAWS)
        if not len(excerpt.rows):
            continue
        centre = np.median(excerpt.points.draws, axis=0)
        is_tiny = excerpt.transformed_by("log", "") & (abs(centre) > -TINY)
        is_tiny &= (centre < 0) | excerpt.transformed_by("log")
        suspects = np.flatnonzero(is_tiny)[np.argsort(-abs(centre[is_tiny]))]
        for column in suspects[:MOST_SUSPECTS]:
            side = np.sign(centre[column])
            if _is_exact(excerpt, column, side) and _has_no_end(excerpt, column, side):
                return _described(excerpt, column, side)
    return None


def _is_exact(excerpt: Excerpt, column: int, side: float) -> bool:
    """Tell a fit that has no error from one whose data are merely in small units."""
    x, scores = excerpt.points
    if excerpt.transformed_by("log")[column] and np.median(abs(x[:, column])) > -VANISHED:
        return True
    model = excerpt.scored.model
    epsilon = model.epsilon if model else np.finfo(float).eps
    sharpness = np.median(np.delete(abs(x * scores), column, axis=1).max(axis=1, initial=0))
    is_pulled_on = side * np.sign(scores[:, column]).mean() > ONE_SIDED
    is_at_rounding = sharpness * epsilon > AT_ROUNDING and sharpness > NEARLY_EXACT
    return bool(is_at_rounding or (is_pulled_on and sharpness > NEARLY_EXACT))


def _has_no_end(excerpt: Excerpt, column: int, side: float) -> bool:
    """Tell whether the density falls by a constant factor for each decade back from the draws.

    With scores alone, only a variable that is known to be positive is taken for a scale.
    """
    model = excerpt.scored.model
    if model is None:
        return bool(excerpt.transformed_by("log")[column] or excerpt.scored.trace.is_unconstrained)
    falls = -np.diff(log_densities(model.evaluate, _way_back(excerpt, column, side, DECADES)))
    return bool(falls.min() > LEAST_FALL and falls.max() < MOST_UNEVEN * falls.min())


def _way_back(excerpt: Excerpt, column: int, side: float, decades: Floats) -> Floats:
    points = np.tile(excerpt.rows[-1], (len(decades), 1))
    points[:, column] -= side * np.log(10) * decades
    return points


def _described(excerpt: Excerpt, column: int, side: float) -> AllowForNoise:
    columns = np.array([column])
    pictures: tuple[Picture, ...] = ()
    if excerpt.scored.model is not None:
        points = _way_back(excerpt, column, side, SHOWN_DECADES)
        axis = (excerpt.spoken(column), points[:, column])
        pictures = (excerpt.curve("Along the runaway direction", axis, points),)
    is_log = excerpt.transformed_by("log")[column] or excerpt.scored.trace.is_unconstrained
    way = "goes to zero" if is_log else "goes down"
    return AllowForNoise(
        subjects=excerpt.names(columns),
        variables=excerpt.owners(columns),
        way="grows" if side > 0 else way,
        pictures=pictures,
    )

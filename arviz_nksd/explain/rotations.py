"""Factors that the data see only up to a rotation."""

import numpy as np

from arviz_nksd.causes.faults import FixRotation
from arviz_nksd.explain.excerpt import Excerpt
from arviz_nksd.explain.numerics.rotations import Plane, find_rotations, planes_of
from arviz_nksd.explain.numerics.symmetries import typical_square
from arviz_nksd.explain.trouble import Trouble

LEAST_INFLATION = 10.0
"""Some coordinate of a rotation must have spread to this many times its variance given the others.
Independent normals with one sd are unchanged by a rotation too, but have about 1."""
LEAST_ANGLE = 0.2
"""If the angle has a smaller sd, in radians, the priors hold the factors in place."""


def rotation(trouble: Trouble) -> FixRotation | None:
    """Try rotations of the variables that are slow, or that seem to tell modes apart."""
    excerpt = trouble.excerpt
    is_suspect = trouble.is_slow | trouble.tells_modes_apart
    is_inflated = excerpt.inflation >= LEAST_INFLATION
    if not (trouble.has_usable_scores and (is_suspect & is_inflated).any()):
        return None

    # The scores of factors turn with their loadings, even if only the loadings are slow.
    is_plain = excerpt.transformed_by("")
    plain = [columns for columns in excerpt.shaped if is_plain[columns].all()]
    plain.sort(key=lambda columns: not is_suspect[columns].any())
    x = excerpt.points.draws[excerpt.asked]
    planes = [
        plane
        for together in find_rotations(planes_of(plain), x, excerpt.likelihood_scores)
        if any(_is_free(excerpt, plane) and is_suspect[plane.columns].any() for plane in together)
        for plane in together
    ]
    if not planes:
        return None

    widest = max(planes, key=lambda plane: excerpt.inflation[plane.columns].max())
    pair = int((excerpt.inflation[widest.first] + excerpt.inflation[widest.second]).argmax())
    shown = widest.first[pair], widest.second[pair]
    columns = np.unique(np.concatenate([plane.columns for plane in planes]))
    return FixRotation(
        subjects=excerpt.owners(widest.columns),
        variables=excerpt.owners(columns),
        has_factors=len(widest.first) > 1,
        pictures=(excerpt.pair("The pair that rotates", *shown),),
    )


def _is_free(excerpt: Excerpt, plane: Plane) -> bool:
    """Tell whether the draws have turned far in a plane, beside how well the data fix the rest."""
    if excerpt.inflation[plane.columns].max() < LEAST_INFLATION:
        return False
    angles = plane.angles(excerpt.points.draws)
    return bool(typical_square(angles - np.median(angles)) > LEAST_ANGLE**2)

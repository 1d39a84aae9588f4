"""What kind of prior each variable has, read from the gradients of the priors at a few points."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.sample import Evaluation
from arviz_nksd.runtime.arrays import Floats, Ints

PriorDensity = Callable[[Floats, Floats], Evaluation]
"""Sums the log priors at rows of points, under weights shaped (point, variable)."""
FEWEST_STANDARDISED = 3
"""A shorter vector with a standard normal prior is more likely some coefficients than an effect."""
PROBED_DRAWS = 3


class Prior(NamedTuple):
    """One variable's prior."""

    parents: tuple[int, ...]
    """The numbers of the variables that it depends on."""
    is_flat: bool
    """Whether it is constant on the whole line, or on the positive half of it."""
    is_standard: bool
    """Whether it is a vector of standard normals, as a non-centred effect has."""


def read_priors(density: PriorDensity, points: Floats, variables: Sequence[Ints]) -> list[Prior]:
    """Describe the priors of the `variables`, each of which is given as its columns."""
    points = points[np.linspace(0, len(points) - 1, PROBED_DRAWS).astype(int)]
    count = len(variables)
    priors = []
    alone = np.repeat(np.eye(count), len(points), axis=0)
    gradients = density(np.tile(points, (count, 1)), alone).gradient.reshape(count, len(points), -1)
    for number, (columns, gradient) in enumerate(zip(variables, gradients, strict=True)):
        score = gradient[:, columns]
        is_used = (abs(gradient) > 0).any(axis=0)
        parents = [n for n, other in enumerate(variables) if n != number and is_used[other].any()]
        # The gradient of a log transform's Jacobian is 1.
        is_flat = np.allclose(score, 0, atol=1e-300) or np.allclose(score, 1, rtol=1e-12)
        is_standard = len(columns) >= FEWEST_STANDARDISED and np.allclose(
            score, -points[:, columns]
        )
        priors.append(Prior(tuple(parents), is_flat and not parents, is_standard))
    return priors


def precisions(
    density: Callable[[Floats], Evaluation], points: Floats, columns: Ints
) -> tuple[Floats, Floats]:
    """Give the score of a normal prior, and its precision, each shaped (point, element).

    The precision is that against steps which alternate in sign. For a random walk these are the
    stiffest, with four times the precision of one of its steps.
    """
    step = points[:, columns].std(axis=0) * np.resize([1, -1], len(columns))
    moved = points.copy()
    moved[:, columns] += step
    here, there = np.split(density(np.vstack([points, moved])).gradient[:, columns], 2)
    return here, abs((there - here) / step)

"""Linear changes of coordinates that make one bandwidth suit every direction."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from arviz_nksd.core.errors import NKSDError, require_choice
from arviz_nksd.core.limits import MAX_FULL_DIMENSIONS
from arviz_nksd.core.sample import Sample
from arviz_nksd.core.survey import Survey
from arviz_nksd.core.types import Floats

Precondition = Literal["auto", "none", "diagonal", "full", "adaptive"]

EFFECTIVE_DRAWS_PER_DIMENSION = 20
AUTO_FULL_DIMENSIONS = 1_000
SMALLEST_EIGENVALUE = 1e-13
BEYOND_NOISE = 1.5
SMALLEST_INFORMATION = 1e-3
"""Correct draws have var(score) var(draw) >= 1. This floor matters only for wrong ones."""


@dataclass(frozen=True)
class Preconditioner:
    """The map z = W (x - mean) / scale, with the matching map of the scores."""

    mean: Floats
    scale: Floats
    rotation: tuple[Floats, Floats] | None = None
    """W' and the inverse of W, or None for the identity."""

    def __call__(self, draws: Floats, scores: Floats) -> tuple[Floats, Floats]:
        """Map draws and scores shaped (draw, dim)."""
        draws, scores = draws - self.mean, scores * self.scale
        draws /= self.scale
        if self.rotation is None:
            return draws, scores
        return draws @ self.rotation[0], scores @ self.rotation[1]


def products_needed(sample: Sample, method: Precondition) -> tuple[str, ...]:
    """Check `method` against the sample's shape, and name the moment matrices that it may use."""
    require_choice("precondition", method, get_args(Precondition))
    dim = sample.shape[2]
    if method == "full" and (dim >= sample.size or dim > MAX_FULL_DIMENSIONS):
        raise NKSDError(
            f'precondition="full" needs more draws than dimensions, and its limit is '
            f"{MAX_FULL_DIMENSIONS:,} dimensions; got {sample.size:,} draws of {dim:,}. "
            'Use "diagonal".'
        )
    affordable = dim <= min(sample.size / EFFECTIVE_DRAWS_PER_DIMENSION, AUTO_FULL_DIMENSIONS)
    if method == "full" or (method == "auto" and affordable):
        return ("xx",)
    return ("xx", "ss") if method == "adaptive" and affordable else ()


def whitening(correlation: Floats) -> tuple[Floats, Floats]:
    """Return W' and the inverse of W, where W `correlation` W' is the identity."""
    values, vectors = np.linalg.eigh(correlation)
    roots = np.sqrt(np.maximum(values, SMALLEST_EIGENVALUE))
    return vectors / roots, vectors * roots


def fit_preconditioner(survey: Survey, method: Precondition) -> Preconditioner:
    """Estimate the preconditioner from the pooled draws.

    "adaptive" is "auto" where the scores are correlated. Where they are not, whitening the draws
    would only leave a few directions with large scores, whose noise drowns the rest. It then
    scales each coordinate so that the scores have about unit variance.
    """
    dim = len(survey.mean)
    if method == "none":
        return Preconditioner(survey.mean, np.ones(dim))
    if method == "full" or (
        method != "diagonal"
        and "xx" in survey.products
        and survey.effective_size >= EFFECTIVE_DRAWS_PER_DIMENSION * dim
        and (method == "auto" or _scores_are_correlated(survey))
    ):
        return Preconditioner(survey.mean, survey.scale, whitening(survey.correlation()))
    if method != "adaptive":
        return Preconditioner(survey.mean, survey.scale)
    # A noisy scale biases the test, by about sqrt(dim) / effective draws. The noise in the scores'
    # and the draws' scales is opposite, so with few draws lean towards their geometric mean.
    noise = min(1.0, EFFECTIVE_DRAWS_PER_DIMENSION * dim**0.5 / survey.effective_size)
    return Preconditioner(survey.mean, survey.scale / _score_sd(survey) ** (1 - noise / 2))


def _score_sd(survey: Survey) -> Floats:
    return np.sqrt(np.maximum(survey.score_variance(), SMALLEST_INFORMATION))


def _scores_are_correlated(survey: Survey) -> bool:
    """Look for eigenvalues of the scores' correlation well beyond the Marchenko-Pastur law."""
    sd = _score_sd(survey)
    values = np.linalg.eigvalsh(survey.score_covariance() / np.outer(sd, sd))
    reach = (len(sd) / survey.effective_size) ** 0.5
    return bool(
        values[-1] > BEYOND_NOISE * (1 + reach) ** 2 or values[0] < (1 - reach) ** 2 / BEYOND_NOISE
    )

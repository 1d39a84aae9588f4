"""Linear changes of coordinates that make one bandwidth suit every direction."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import DTypeLike

from arviz_nksd.core.draws.moments import Moments, Product
from arviz_nksd.core.draws.sample import Points, Sample
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import MAX_FULL_DIMENSIONS, NKSDError, require_choice

Precondition = Literal["auto", "none", "diagonal", "full", "adaptive"]

EFFECTIVE_DRAWS_PER_DIMENSION = 20
"""Whitening needs this many. With fewer, the noise in the correlations costs more than it gains."""
AUTO_FULL_DIMENSIONS = 1_000
"""In more dimensions, the correlation matrix and its eigenvectors take longer than the test."""
SMALLEST_EIGENVALUE = 1e-13
"""Smaller eigenvalues of a correlation matrix are rounding, which whitening would magnify."""
BEYOND_NOISE = 1.5
"""How far past the noise an eigenvalue must be. Less would whiten uncorrelated scores too."""
SMALLEST_INFORMATION = 1e-3
"""Correct draws have var(score) var(draw) >= 1. This floor matters only for wrong ones."""


class Whitening(NamedTuple):
    """A matrix W that makes draws uncorrelated, in the forms that rows are multiplied by."""

    forward: Floats
    """The transpose of W, which maps draws."""
    backward: Floats
    """The inverse of W, which maps scores."""


@dataclass(frozen=True)
class Preconditioner:
    """The map z = W (x - mean) / scale, with the matching map of the scores."""

    mean: Floats
    scale: Floats
    rotation: Whitening | None = None
    """The matrix W; None for the identity."""

    def __call__(self, draws: Floats, scores: Floats, dtype: DTypeLike = float) -> Points:
        """Map draws and scores shaped (draw, dim). Without a rotation, the results have `dtype`."""
        draws = np.subtract(draws, self.mean, out=np.empty_like(draws, dtype))
        draws /= self.scale.astype(dtype)
        scores = np.multiply(scores, self.scale, out=np.empty_like(scores, dtype))
        if self.rotation is None:
            return Points(draws, scores)
        return Points(draws @ self.rotation.forward, scores @ self.rotation.backward)


def products_needed(sample: Sample, method: Precondition) -> tuple[Product, ...]:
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
    if method == "adaptive" and affordable:
        return ("xx", "ss")
    return ()


def whitening(correlation: Floats) -> Whitening:
    """Find a W for which W `correlation` W' is the identity."""
    values, vectors = np.linalg.eigh(correlation)
    roots = np.sqrt(np.maximum(values, SMALLEST_EIGENVALUE))
    return Whitening(forward=vectors / roots, backward=vectors * roots)


def fit_preconditioner(moments: Moments, method: Precondition) -> Preconditioner:
    """Estimate the preconditioner from the pooled draws.

    "adaptive" is "auto" where the scores are correlated. Where they are not, whitening the draws
    would only leave a few directions with large scores, whose noise drowns the rest. It then
    scales each coordinate so that the scores have about unit variance.
    """
    dim = len(moments.mean)
    if method == "none":
        return Preconditioner(moments.mean, np.ones(dim))
    if _should_whiten(moments, method):
        return Preconditioner(moments.mean, moments.scale, whitening(moments.correlation()))
    if method != "adaptive":
        return Preconditioner(moments.mean, moments.scale)
    # A noisy scale biases the test, by about sqrt(dim) / effective draws. The noise in the scores'
    # and the draws' scales is opposite, so with few draws lean towards their geometric mean.
    noise = min(1.0, EFFECTIVE_DRAWS_PER_DIMENSION * dim**0.5 / moments.effective_size)
    return Preconditioner(moments.mean, moments.scale / _score_sd(moments) ** (1 - noise / 2))


def _should_whiten(moments: Moments, method: Precondition) -> bool:
    """Tell whether to remove the correlations between coordinates, as well as their scales."""
    if method == "full":
        return True
    if method == "diagonal" or "xx" not in moments.products:
        return False
    has_enough_draws = moments.effective_size >= EFFECTIVE_DRAWS_PER_DIMENSION * len(moments.mean)
    return has_enough_draws and (method == "auto" or _scores_are_correlated(moments))


def _score_sd(moments: Moments) -> Floats:
    return np.sqrt(np.maximum(moments.score_variance(), SMALLEST_INFORMATION))


def _scores_are_correlated(moments: Moments) -> bool:
    """Look for eigenvalues of the scores' correlation well beyond the Marchenko-Pastur law."""
    sd = _score_sd(moments)
    values = np.linalg.eigvalsh(moments.score_covariance() / np.outer(sd, sd))
    half_width = (len(sd) / moments.effective_size) ** 0.5
    low = (1 - half_width) ** 2 / BEYOND_NOISE
    high = BEYOND_NOISE * (1 + half_width) ** 2
    return bool(values[0] < low or values[-1] > high)

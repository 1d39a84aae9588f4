"""The paper's estimator and test, on arrays.

Kalinke, Szabó and Sriperumbudur, "Nyström Kernel Stein Discrepancy". To read it in order: `kernels`
and `tiles` give the Stein kernel, `landmarks` its coordinates, and `nystroem` or `exact` its sums.
"""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from arviz_nksd.core.bootstrap.blocks import blocks_needed, chain_times, choose_blocks
from arviz_nksd.core.bootstrap.draw_signs import markov_signs
from arviz_nksd.core.bootstrap.wild import block_signs, exceedance, flipped_totals
from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.core.stein.exact import Exact, require_exact_size
from arviz_nksd.core.stein.kernels import IMQ, Kernel, require_kernel
from arviz_nksd.core.stein.landmarks import LandmarkedSample, choose_landmarks, place_landmarks
from arviz_nksd.core.stein.nystroem import Nystroem
from arviz_nksd.core.stein.precondition import Precondition
from arviz_nksd.core.stein.tiles import require_no_overflow
from arviz_nksd.runtime import errors
from arviz_nksd.runtime.arrays import Floats, as_real, is_lazy
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.runtime.seeds import Seed, make_rng
from arviz_nksd.runtime.threads import serial_blas

Estimator = Literal["nystroem", "v", "u"]
Null = Literal["blocks", "independent", "markov"]
REACHABLE_LEVEL = 0.05
"""Block signs give a p-value only if there are enough blocks for it to be this small."""
FLIPS_PER_TIME = 0.1
"""By default, Markov signs flip this often in one autocorrelation time."""


@dataclass(frozen=True, eq=False)
class KSDTestResult:
    """What `ksd_test` returns.

    Attributes
    ----------
    statistic : float
        The squared KSD, as `ksd_squared` gives it.
    p_value : float
        (1 + replicates at least as large) / (1 + replicates). NaN if the chains are too short
        for block signs to reach 0.05.
    null_statistics : numpy.ndarray
        The bootstrap replicates.

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> x = np.random.default_rng(1).normal(0.3, 1, size=(1000, 2))
    >>> result = az_nksd.ksd_test(x, -x, n_bootstrap=99)
    >>> result.p_value, result.null_statistics.shape
    (0.01, (99,))
    """

    statistic: float
    p_value: float
    null_statistics: Floats

    def __repr__(self) -> str:
        return f"KSDTestResult(statistic={self.statistic:.6g}, p_value={self.p_value:.4g})"


@serial_blas
def ksd_squared(
    draws: ArrayLike,
    scores: ArrayLike,
    *,
    kernel: Kernel = IMQ(),
    estimator: Estimator = "nystroem",
    landmarks: int | ArrayLike | None = None,
    precondition: Precondition = "auto",
    random_seed: Seed = 0,
    progressbar: bool = True,
) -> float:
    r"""Estimate the squared kernel Stein discrepancy between draws and a density.

    The Nyström estimator is :math:`\beta^\top K_{mm}^- \beta`, with
    :math:`\beta = K_{mn} 1 / n` and :math:`K` the Stein kernel's matrix between :math:`m`
    landmarks and :math:`n` draws (Kalinke, Szabó and Sriperumbudur, Lemma 1).

    Parameters
    ----------
    draws : array_like
        Shaped (draw, dim) or (chain, draw, dim). Chains are pooled.
    scores : array_like
        The gradient of the log density at each draw, in the same shape.
    kernel : IMQ or Gaussian, default IMQ()
        The base kernel.
    estimator : {"nystroem", "v", "u"}, default "nystroem"
        "v" and "u" are the exact V- and U-statistics. They take quadratic time, and at most
        100,000 draws.
    landmarks : int or array_like of int, optional
        A number of draws to choose with replacement, or their indices among the pooled draws. At
        most 10,000. The default is :math:`4 \sqrt{n}`.
    precondition : {"auto", "none", "diagonal", "full", "adaptive"}, default "auto"
        How to rescale first. "diagonal" uses the draws' standard deviations and "full" their
        covariance. "auto" is "full" given 20 effective draws per dimension, up to 1,000
        dimensions, and else "diagonal". "adaptive", which `summary` uses, also looks at the scores.
    random_seed : int, Generator or None, default 0
        Seed for the landmarks.
    progressbar : bool, default True
        Show progress once the work has taken two seconds.

    Returns
    -------
    float

    References
    ----------
    Kalinke, Szabó and Sriperumbudur (2025), "Nyström Kernel Stein Discrepancy".

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> x = np.random.default_rng(1).normal(size=(2000, 3))
    >>> az_nksd.ksd_squared(x, -x) < az_nksd.ksd_squared(x + 0.3, -x - 0.3)
    True
    """
    sample = _as_sample(draws, scores, progressbar)
    rng = make_rng(random_seed)
    landmarked = _checked_first_pass(sample, kernel, estimator, landmarks, precondition, rng)
    method = _method(landmarked, kernel, estimator)
    [total] = method.gram(np.array([0, sample.size]))
    return float(_normalise(total, method, estimator)[0])


@serial_blas
def ksd_test(
    draws: ArrayLike,
    scores: ArrayLike,
    *,
    kernel: Kernel = IMQ(),
    estimator: Estimator = "nystroem",
    landmarks: int | ArrayLike | None = None,
    precondition: Precondition = "auto",
    null: Null = "blocks",
    flip_probability: float | None = None,
    n_bootstrap: int = 500,
    random_seed: Seed = 0,
    progressbar: bool = True,
) -> KSDTestResult:
    """Test whether draws come from a density, with one kernel and a wild bootstrap.

    Parameters
    ----------
    draws, scores, kernel, estimator, landmarks, precondition
        As for `ksd_squared`.
    null : {"blocks", "independent", "markov"}, default "blocks"
        The bootstrap's signs. "blocks" gives one to each run of consecutive draws, and suits
        MCMC. "independent" gives one to each draw, as in the paper: it rejects correct chains
        that are autocorrelated. "markov" flips the sign from one draw to the next at random.
    flip_probability : float, optional
        For "markov". The default is a tenth of the inverse autocorrelation time.
    n_bootstrap : int, default 500
        Number of replicates.
    random_seed : int, Generator or None, default 0
        Seed for the landmarks and the signs.
    progressbar : bool, default True
        Show progress once the work has taken two seconds.

    Returns
    -------
    KSDTestResult

    See Also
    --------
    summary : Several statistics at once, with guards for the faults of real chains.

    References
    ----------
    Kalinke, Szabó and Sriperumbudur, "Nyström Kernel Stein Discrepancy". The signs that flip at
    random are those of Chwialkowski, Strathmann and Gretton (2016), "A Kernel Test of Goodness of
    Fit".

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> x = 1.3 * np.random.default_rng(1).normal(size=(4, 500, 3))
    >>> az_nksd.ksd_test(x, -x).p_value < 0.01
    True
    """
    errors.require_choice("null", null, get_args(Null))
    errors.require_count("n_bootstrap", n_bootstrap, most=errors.MAX_REPLICATES)
    if flip_probability is not None:
        errors.require_between("flip_probability", flip_probability, 0, 1)
        if null != "markov":
            raise NKSDError(f'flip_probability applies to null="markov", not to {null!r}.')
    rng = make_rng(random_seed)
    sample = _as_sample(draws, scores, progressbar)
    landmarked = _checked_first_pass(sample, kernel, estimator, landmarks, precondition, rng)
    method = _method(landmarked, kernel, estimator)
    testable = True
    if null == "blocks":
        needed = blocks_needed(REACHABLE_LEVEL)
        blocks = choose_blocks(landmarked.moments, needed)
        testable = len(blocks.sizes) >= needed
        signs = block_signs(n_bootstrap, len(blocks.sizes), rng)
        totals = flipped_totals(method.gram(blocks.edges), blocks, blocks.rows[-1], signs)
    else:
        if null == "independent":
            flip_probability = 0.5
        elif flip_probability is None:
            slowest_time = float(chain_times(landmarked.moments.feature_times).max())
            flip_probability = FLIPS_PER_TIME / slowest_time
        totals = method.signed_totals(markov_signs(n_bootstrap, sample.size, flip_probability, rng))
    p_value = float(exceedance(totals[0], totals)) if testable else np.nan
    statistics = _normalise(totals, method, estimator)
    return KSDTestResult(float(statistics[0]), p_value, statistics[1:])


def _as_sample(given_draws: ArrayLike, given_scores: ArrayLike, progressbar: bool) -> Sample:
    """Check the user's arrays, and give them an axis of chains if they have none."""
    draws = as_real("draws", given_draws)
    scores = as_real("scores", given_scores)
    if draws.shape != scores.shape:
        raise NKSDError(
            f"draws and scores must have the same shape; got {draws.shape} and {scores.shape}."
        )
    if draws.ndim not in (2, 3) or not draws.size:
        raise NKSDError(
            f"draws must be shaped (draw, dim) or (chain, draw, dim), and not empty; got shape "
            f"{draws.shape}. For a single parameter, pass draws[..., None]."
        )
    if is_lazy(draws) != is_lazy(scores):
        raise NKSDError("draws and scores must both be Dask arrays, or neither.")
    if draws.ndim == 2:
        draws = draws[None]
        scores = scores[None]
    return Sample(draws, scores, np.zeros_like(draws[:, :, 0], dtype=np.int8), progressbar)


def _checked_first_pass(
    sample: Sample,
    kernel: Kernel,
    estimator: Estimator,
    landmarks: int | ArrayLike | None,
    precondition: Precondition,
    rng: np.random.Generator,
) -> LandmarkedSample:
    """Check the options, make the first pass, and refuse values that are not finite."""
    require_kernel(kernel)
    errors.require_choice("estimator", estimator, get_args(Estimator))
    rows = np.empty(0, dtype=int)
    if estimator == "nystroem":
        rows = choose_landmarks(sample.size, landmarks, rng)
    elif landmarks is not None:
        raise NKSDError(f'landmarks apply to estimator="nystroem", not to {estimator!r}.')
    elif estimator == "u" and sample.size < 2:
        raise NKSDError("The U-statistic needs at least two draws.")
    else:
        require_exact_size(sample.size)
    landmarked = place_landmarks(sample, rows, precondition)
    moments = landmarked.moments
    for name, (counts, _) in (("draws", moments.bad_draws), ("scores", moments.bad_scores)):
        if counts.any():
            raise NKSDError(
                f"{counts.sum()} of the {name} are not finite (first in chain "
                f"{np.flatnonzero(counts)[0]}). Remove them, or use summary, which judges the "
                "other chains."
            )
    require_no_overflow(*moments.high_order)
    return landmarked


def _method(landmarked: LandmarkedSample, kernel: Kernel, estimator: Estimator) -> Nystroem | Exact:
    frame = landmarked.frame(kernel)
    if estimator == "nystroem":
        return Nystroem(landmarked.sample, frame, landmarked.landmarks)
    return Exact(landmarked.sample, frame)


def _normalise(totals: Floats, method: Nystroem | Exact, estimator: Estimator) -> Floats:
    """Turn sums over pairs of draws into squared KSDs."""
    size = method.sample.size
    if isinstance(method, Exact) and estimator == "u":
        return (totals - method.trace()) * method.frame.unit / (size * (size - 1))
    return totals * method.frame.unit / size**2

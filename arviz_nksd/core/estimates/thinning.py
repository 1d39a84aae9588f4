"""Stein thinning: Riabiz et al. (2022), "Optimal thinning of MCMC output"."""

import numpy as np

from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.core.stein.frame import KernelFrame
from arviz_nksd.core.stein.tiles import (
    pack_landmarks,
    require_no_overflow,
    stein_diagonal,
    stein_sums,
)
from arviz_nksd.runtime.progress import progress
from arviz_nksd.runtime.types import Ints


def stein_thin(sample: Sample, frame: KernelFrame, size: int) -> Ints:
    """Choose `size` rows one by one, each lowering the exact KSD of the choice the most."""
    draws, scores = frame.to_units(*sample.load())
    candidates, beta = pack_landmarks(draws, scores), frame.profile.beta
    cost = stein_diagonal(scores, beta) / 2
    require_no_overflow(cost)
    chosen, label = np.empty(size, dtype=int), np.zeros(1, dtype=int)
    with progress("Stein thinning", size, sample.progressbar) as advance:
        for step in range(size):
            chosen[step] = best = int(cost.argmin())
            row = slice(best, best + 1)
            cost += stein_sums(draws[row], scores[row], label, candidates, beta)[0, 0]
            advance()
    return chosen

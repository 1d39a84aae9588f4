"""A rough measure of how wrong each coordinate is, for when there are too many to follow."""

import numpy as np

from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.core.draws.sweep import chain_edges, segment_sums
from arviz_nksd.core.statistics.marginal import MarginalSums
from arviz_nksd.runtime.arrays import Floats

BLOCKS = 16
"""The blocks in a chain. More would steady the standard errors, unless the chain is slow."""


def suspicion(sample: Sample, moments: Moments) -> Floats:
    """Give each coordinate's largest Stein feature, of any chain or of all, in standard errors."""
    chains, length, dim = sample.shape
    blocks = min(BLOCKS, length)
    edges = chain_edges(length, [blocks] * chains)
    sums = segment_sums(sample, edges, MarginalSums(moments.halves()))
    sums = sums.reshape(chains, blocks, -1, dim)
    means = sums.mean(axis=1)
    variances = sums.var(axis=1, ddof=1) / blocks
    with np.errstate(all="ignore"):
        of_chains = abs(means) / np.sqrt(variances)
        pooled = abs(means.sum(axis=0)) / np.sqrt(variances.sum(axis=0))
    return np.nan_to_num(np.maximum(of_chains.max(axis=0), pooled)).max(axis=0)

"""The combined test: several Stein statistics on shared block signs, per chain and pooled."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from arviz_nksd.core.blocks import Blocks, blocks_needed, choose_blocks
from arviz_nksd.core.covariance import covariance_gram
from arviz_nksd.core.frame import Surveyed
from arviz_nksd.core.marginal import SCALE, MarginalSums, Studentised
from arviz_nksd.core.nystroem import KernelSums, Nystroem
from arviz_nksd.core.pvalues import exceedance, surprise
from arviz_nksd.core.sample import Piece, segment_sums
from arviz_nksd.core.signs import block_signs, flipped_totals
from arviz_nksd.core.tails import HEAVY, TOO_HEAVY, pareto_k
from arviz_nksd.core.types import Bools, Floats, Ints

NARROW_RATE = 25.0
"""The narrow kernel is a fifth as wide as the wide one."""


@dataclass(frozen=True)
class CombinedTest:
    """Results with one entry for each chain and a last one for the pooled draws."""

    blocks: Blocks
    needed: int
    """Blocks that a row needs. A row with fewer has NaN p-values."""
    ksd: Floats
    """(row, 1 + replicate): the wide KSD, and then its bootstrap replicates."""
    evidence: Floats
    """(row, 1 + replicate): the combined statistic, on the scale of -log p."""
    p_value: Floats
    p_adjusted: Floats
    pareto_k: Floats
    """Of each coordinate's scores."""

    @property
    def testable(self) -> Bools:
        """Whether each row has enough blocks."""
        return self.blocks.row_counts >= self.needed

    def critical_value(self, alpha: float) -> float:
        """Give the `evidence` beyond which a row's adjusted p-value is at most `alpha`."""
        strongest = np.sort(self.evidence[self.testable, 1:].max(axis=0))
        return float(strongest[-int(alpha * self.evidence.shape[1])])


def replicates_for(alpha: float) -> int:
    """Give enough replicates that about 20 lie beyond the critical value."""
    return max(1999, math.ceil(20 / alpha) - 1)


def _all_sums(kernels: KernelSums, marginal: MarginalSums, piece: Piece, labels: Ints) -> Floats:
    parts = kernels(piece, labels), marginal(piece, labels)
    return np.hstack([part.reshape(len(part), -1) for part in parts])


def combined_test(
    surveyed: Surveyed, alpha: float, replicates: int, rng: np.random.Generator
) -> CombinedTest:
    """Test every chain and the pooled draws.

    Only the marginal features are guarded against skewness. So with heavy-tailed scores the
    other statistics' evidence is halved, and with very heavy ones it is ignored.
    """
    sample, survey = surveyed.sample, surveyed.survey
    chains, _, dim = sample.shape
    needed = blocks_needed(alpha, chains + 1 if chains > 1 else 1)
    blocks = choose_blocks(survey, needed)
    signs = block_signs(replicates, len(blocks.sizes), rng)

    frame = surveyed.frame()
    nystroem = Nystroem(sample, frame, surveyed.landmarks, rates=(1.0, NARROW_RATE))
    summer = partial(_all_sums, nystroem.sums, MarginalSums(*survey.half_moments()))
    sums = segment_sums(sample, blocks.edges, summer, nystroem.sums.work + 100 * dim)
    kernel_sums, marginal = np.split(sums, [2 * nystroem.sums.landmarks.size], axis=1)
    by_kind = marginal.reshape(len(sums), 3, dim)
    summed = by_kind[:, SCALE:].sum(axis=2)
    shapes = pareto_k(surveyed)
    guarded = np.append(np.tile(shapes, 3), [shapes.max()] * 2) > HEAVY
    trust = 0.0 if shapes.max() > TOO_HEAVY else 0.5 if shapes.max() > HEAVY else 1.0
    features = Studentised(np.hstack([marginal, summed]), blocks, guarded)
    grams: list[Floats] = [
        part @ part.T for part in nystroem.whiten(kernel_sums.reshape(len(sums), 2, -1))
    ]
    if (gram := covariance_gram(surveyed, blocks)) is not None:
        grams.append(gram)

    ksd, evidence = [], []
    for row in blocks.rows[: 1 if chains == 1 else None]:
        totals = [flipped_totals(gram[row, row], blocks, row, signs) for gram in grams]
        ksd.append(np.sqrt(np.maximum(totals[0], 0) * frame.unit) / blocks.sizes[row].sum())
        if trust < 1:
            for values in totals:
                values[0] -= (1 - trust) * max(values[0] - values[1:].mean(), 0)
        statistics = [features.largest(row, signs), *totals]
        evidence.append(surprise(np.maximum.reduce([surprise(values) for values in statistics])))
    if chains == 1:
        ksd, evidence = ksd * 2, evidence * 2

    testable = blocks.row_counts >= needed
    strongest = np.max(evidence, axis=0, where=testable[:, None], initial=0)
    p_value = np.array([exceedance(values[0], values) for values in evidence])
    p_adjusted = exceedance(np.array(evidence)[:, 0], strongest)
    p_value[~testable] = p_adjusted[~testable] = np.nan
    return CombinedTest(
        blocks, needed, np.array(ksd), np.array(evidence), p_value, p_adjusted, shapes
    )

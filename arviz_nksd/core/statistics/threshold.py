"""The KSD that correct draws would stay below, for a row whose own draws are wrong.

A row's replicates give that value if the row is correct. Otherwise they grow with its bias.
"""

from dataclasses import dataclass

import numpy as np

from arviz_nksd.core.bootstrap.blocks import Blocks
from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.draws.sample import Piece
from arviz_nksd.core.stein.nystroem import KernelSums
from arviz_nksd.runtime.types import Floats, Ints

GROSS_BIAS = 0.25
"""A mean square error, in posterior variances, beyond which a bias also changes the noise. Less
would be more exact, and would sum the kernel twice for more traces."""


@dataclass(frozen=True)
class RepairedSums:
    """Sums the kernel over draws that are shifted and scaled until their first moments are right.

    For a normal posterior they are then correct draws, at the place where their chain is.
    """

    summer: KernelSums
    means: Floats
    mean_scores: Floats
    widths: Floats
    """Each shaped (chain, dim). A width is the chain's sd over the one that its scores imply."""

    @property
    def work(self) -> int:
        """Rough cost of one draw."""
        return self.summer.work

    def __call__(self, piece: Piece, labels: Ints) -> Floats:
        """Sum over the piece's draws with each label: (label, rate, landmark)."""
        mean, width = self.means[piece.chain], self.widths[piece.chain]
        draws = mean + (piece.draws - mean) / width
        scores = (piece.scores - self.mean_scores[piece.chain]) / width
        return self.summer(piece._replace(draws=draws, scores=scores), labels)


def repair(summer: KernelSums, moments: Moments) -> RepairedSums | None:
    """Give the repaired sums, if any chain is so wrong that centring its blocks will not do."""
    means = moments.by_chain
    squares = means.x * means.s - means.xs
    widths = np.sqrt(np.where(squares > 1e-6, squares, 1.0))
    shifts = means.s**2 / np.maximum(moments.high_order.ss / moments.length - means.s**2, 1e-300)
    bias = (shifts + 2 * np.log(widths) ** 2).mean(axis=1)
    if bias.max() < GROSS_BIAS:
        return None
    return RepairedSums(summer, moments.chain_means, means.s, widths)


def centred_gram(features: Floats, blocks: Blocks) -> Floats:
    """Give the inner products of the blocks' features, each less its share of its chain's mean."""
    centred = features.copy()
    for row in blocks.rows[:-1] if blocks.counts.min() > 1 else blocks.rows[-1:]:
        sizes = blocks.sizes[row, None]
        centred[row] -= sizes * features[row].sum(axis=0) / sizes.sum()
        centred[row] *= (len(sizes) / max(len(sizes) - 1, 1)) ** 0.5
    return centred @ centred.T

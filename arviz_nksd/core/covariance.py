"""A Stein statistic for the dependence between coordinates.

Correct draws have E[I + x s'] = 0. A radial kernel gives that matrix less and less weight as the
dimension grows, and would pass a mean-field fit of twenty parameters. The statistic is the trace
of the matrix's square, which no linear change of coordinates alters.
"""

from functools import partial

import numpy as np

from arviz_nksd.core.blocks import Blocks
from arviz_nksd.core.frame import Surveyed
from arviz_nksd.core.precondition import Preconditioner
from arviz_nksd.core.sample import Piece, segment_sums
from arviz_nksd.core.types import Floats, Ints

LEAST_DIMENSIONS = 5
MOST_ELEMENTS = 2**24
"""Of all blocks' matrices together: 128 MiB, or 362 dimensions with 128 blocks."""


def covariance_gram(surveyed: Surveyed, blocks: Blocks) -> Floats | None:
    """Give tr(M_a M_b) for the block sums M of I + x s'; None if not needed, or too large.

    For each pair, x is centred on the mean of the other blocks. A mean that includes the pair
    would bias the product by (dim / draws)^2, and so raise false alarms in many dimensions.
    """
    dim, count = surveyed.sample.shape[2], len(blocks.sizes)
    if dim < LEAST_DIMENSIONS or count * dim**2 > MOST_ELEMENTS:
        return None
    standardise = Preconditioner(surveyed.survey.mean, surveyed.survey.scale)
    sums = segment_sums(surveyed.sample, blocks.edges, partial(_products, standardise), dim**2)
    matrices, x, s = sums[:, :-1, :-1], sums[:, :-1, -1].copy(), sums[:, -1, :-1].copy()
    # The pair's centre is -(x_a + x_b) / rest, since all the x add up to zero.
    rest = np.maximum(surveyed.sample.size - np.add.outer(blocks.sizes, blocks.sizes), 1)
    linear = np.array(
        [np.einsum("ij,ij->i", s @ m, x + own) for m, own in zip(matrices, x, strict=True)]
    )
    inner = s @ x.T
    inner = (inner + np.diag(inner)[:, None]) / rest
    # With its last row and column zero, each matrix can be used flat, with one copy and not two.
    sums[:, -1] = sums[:, :, -1] = 0
    gram = sums.reshape(count, -1) @ sums.transpose(0, 2, 1).reshape(count, -1).T
    return gram + (linear + linear.T) / rest + inner * inner.T


def _products(standardise: Preconditioner, piece: Piece, labels: Ints) -> Floats:
    """Sum I + (x, 1)(s, 1)' for each label. The last column and row are the sums of x and s."""
    draws, scores = (
        np.column_stack([part, np.ones(len(part))])
        for part in standardise(piece.draws, piece.scores)
    )
    width = draws.shape[1]
    out = np.empty((labels[-1] + 1, width, width))
    edges = np.searchsorted(labels, np.arange(len(out) + 1))
    for matrix, start, stop in zip(out, edges, edges[1:], strict=False):
        np.dot(draws[start:stop].T, scores[start:stop], out=matrix)
        matrix.flat[:: width + 1] += stop - start
    return out

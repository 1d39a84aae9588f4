"""Functions of a draw and its score whose mean under the posterior is zero.

For a vector field v, that of v . score + div v is zero. The fields here are constant or linear.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from arviz_nksd.runtime.types import Floats

DRAWS_PER_FEATURE, MOST_FEATURES = 2, 2000
"""For the sets that grow with the dimension. With fewer draws the fit adds more noise than it
removes, and more features would take seconds and hundreds of megabytes."""
DRAWS_PER_PAIR, MOST_PAIRS = 8, 300
"""For the sets that grow with its square. More features would sharpen the estimates of models
with a few dozen parameters, but take longer than ``az.summary``."""


@dataclass(frozen=True)
class SteinFeatures:
    """Nested sets of features of `dim` coordinates, as many as `draws` draws can fit.

    With z a centred draw and s its score, the sets add in turn: s_i; z_i s_i + 1; z_i s_j +
    z_j s_i; and z_i s_j - z_j s_i. On a normal posterior the first set fits any linear quantity
    exactly, and the third any quadratic one.
    """

    dim: int
    draws: int

    @property
    def most(self) -> int:
        """The limit on the size of any set."""
        return min(self.draws // DRAWS_PER_FEATURE, MOST_FEATURES)

    @cached_property
    def sizes(self) -> list[int]:
        """Features in each set, rising from the empty one."""
        dim = self.dim
        most_paired = min(self.draws // DRAWS_PER_PAIR, MOST_PAIRS)
        single = [size for size in (dim, 2 * dim) if size <= self.most]
        paired = [size for size in (dim * (dim + 3) // 2, dim * (dim + 1)) if size <= most_paired]
        return sorted({0, *single, *paired})

    def __call__(self, centred: Floats, scores: Floats) -> Floats:
        """Give the largest set, shaped (draw, feature). Each of the others is its first columns."""
        size, parts = self.sizes[-1], [scores, centred * scores + 1]
        if size > 2 * self.dim:
            i, j = np.triu_indices(self.dim, 1)
            upper, lower = centred[:, i] * scores[:, j], centred[:, j] * scores[:, i]
            parts += [upper + lower, upper - lower]
        return np.hstack(parts)[:, :size]

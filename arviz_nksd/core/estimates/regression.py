"""How wrong each coordinate is, from a regression of the scores on the draws.

For a normal posterior s = -P (x - mu). So V = P^-1 estimates the posterior covariance, and
(V s)_j / V_jj is the score of coordinate j's marginal. Its Stein features blame the right
coordinate when coordinates are correlated, which those of the raw scores do not. For any other
posterior they are still Stein features, so their test stays valid.
"""

from dataclasses import dataclass

import numpy as np

from arviz_nksd.core.bootstrap.blocks import Blocks
from arviz_nksd.core.bootstrap.studentised import Studentised
from arviz_nksd.core.bootstrap.wild import exceedance
from arviz_nksd.core.draws.first_pass import measure_moments
from arviz_nksd.core.draws.moments import Moments, Product
from arviz_nksd.core.draws.sample import Piece, Sample, Target
from arviz_nksd.core.draws.sweep import segment_sums
from arviz_nksd.core.estimates.errors import Estimates, error_size
from arviz_nksd.core.statistics.marginal import FEATURES, LOCATION, SCALE, SHAPE, add_features
from arviz_nksd.core.stein.precondition import AUTO_FULL_DIMENSIONS, whitening
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

EFFECTIVE_DRAWS_PER_DIMENSION = 3
"""A joint regression needs this many. With fewer, its noise outweighs the correlations it sees."""
LINEAR_R_SQUARED = 1 - 1e-6
"""The share of a score's variance that a line explains if the rest is only rounding."""
PROBES = 32
"""The number of points away from the draws at which a linear score is checked. More would find a
bend that only a little mass lies beyond."""


@dataclass(frozen=True)
class Regression:
    """The fitted regression. Called on a piece, it sums the features of the marginal scores."""

    mean: Floats
    posterior_sd: Floats
    to_marginal: Floats | None
    """The map from scores to marginal scores; None if each coordinate was regressed on itself."""
    explained: Floats
    """The share of each marginal score's variance that a straight line explains; 0 if it rises."""
    correlation: Floats | None = None
    """The posterior's correlation matrix. Only a joint regression gives it."""
    bends: Bools | None = None
    """Whether each coordinate's score is anything but linear. Only a joint regression tells."""

    def marginal_scores(self, scores: Floats) -> Floats:
        """Map rows of scores to those of each coordinate's marginal density."""
        return scores if self.to_marginal is None else scores @ self.to_marginal

    @property
    def work(self) -> int:
        """Rough cost of one draw."""
        return len(self.mean) * (100 + (0 if self.to_marginal is None else len(self.mean)))

    def __call__(self, piece: Piece, labels: Ints) -> Floats:
        """Sum over the piece's draws with each label: (label, feature, dim)."""
        out = np.zeros((labels[-1] + 1, len(FEATURES), len(self.mean)))
        scores = self.marginal_scores(piece.scores)
        add_features(piece.draws, scores, self.mean, self.posterior_sd, labels, out)
        return out


def regression_products(sample: Sample) -> tuple[Product, ...]:
    """Name the matrices of a joint regression, if one is affordable."""
    most = min(sample.size / EFFECTIVE_DRAWS_PER_DIMENSION, AUTO_FULL_DIMENSIONS)
    return ("xx", "sx", "ss") if sample.shape[2] <= most else ()


def regression_moments(sample: Sample, known: Moments | None = None) -> Moments:
    """Give the moments that the regression needs: `known` if they will do, else from a pass."""
    products = regression_products(sample)
    if known is not None and set(known.products) == set(products):
        return known
    return measure_moments(sample, products=products)


def fit_regression(moments: Moments) -> Regression:
    """Regress on all coordinates at once if the draws allow it, else on each alone."""
    enough_draws = EFFECTIVE_DRAWS_PER_DIMENSION * len(moments.mean)
    if moments.products and moments.effective_size >= enough_draws:
        joint = _joint_regression(moments)
        if joint is not None:
            return joint
    return _separate_regressions(moments)


def _joint_regression(moments: Moments) -> Regression | None:
    """Regress the scores on all coordinates; None if that gives a variance that is not positive."""
    forward, backward = whitening(moments.correlation())
    precision = -backward.T @ moments.cross_covariance() @ forward
    covariance = backward @ np.linalg.pinv(precision) @ backward.T
    variances = np.diag(covariance)
    if not (variances > 0).all():
        return None
    sd = variances**0.5
    # This is the variance of each marginal score, over the part that a straight line explains.
    spread = np.einsum("ij,ij->i", covariance @ moments.score_covariance(), covariance)
    linear_variance = ((moments.cross_covariance() @ forward) ** 2).sum(axis=1)
    return Regression(
        mean=moments.mean,
        posterior_sd=moments.scale * sd,
        to_marginal=covariance.T / variances * np.outer(moments.scale, 1 / moments.scale),
        explained=1 / np.maximum(spread, 1),
        correlation=(covariance + covariance.T) / 2 / np.outer(sd, sd),
        bends=linear_variance < LINEAR_R_SQUARED * moments.score_variance(),
    )


def _separate_regressions(moments: Moments) -> Regression:
    """Regress each score on its own coordinate. A score that does not fall tells nothing."""
    precisions = -moments.cross_variance()
    falls = precisions > 1e-12
    precisions = np.where(falls, precisions, 1.0)
    explained = falls * precisions**2 / np.maximum(moments.score_variance(), precisions**2)
    return Regression(moments.mean, moments.scale / precisions**0.5, None, explained)


def holds_beyond_the_draws(
    fit: Regression, moments: Moments, target: Target, rng: np.random.Generator
) -> bool:
    """Tell whether the posterior is the normal that was fitted, also where the draws are not."""
    if fit.explained.min() < LINEAR_R_SQUARED:
        return False
    centre = fit.mean + fit.marginal_scores(moments.mean_score) * fit.posterior_sd**2
    z = 2 * rng.standard_normal((PROBES, len(centre)))
    log_density, gradient = target(centre + z * fit.posterior_sd)
    gaps = fit.marginal_scores(gradient) * fit.posterior_sd + z
    return bool(np.isfinite(log_density).all() and (abs(gaps) < 0.01).all())


class RegressionErrors:
    """The errors of the coordinates in `columns`, for any row of `blocks`."""

    def __init__(self, sample: Sample, moments: Moments, blocks: Blocks, columns: Ints) -> None:
        fit = fit_regression(moments)
        dim = sample.shape[2]
        self.fit = fit
        self.blocks = blocks
        self.joint = fit.to_marginal is not None or dim == 1
        self._explained = fit.explained[columns]
        offsets = np.vstack([(moments.chain_means - fit.mean) / fit.posterior_sd, np.zeros(dim)])
        self._offsets = offsets[:, columns]
        sums = segment_sums(sample, blocks.edges, fit)
        shift = sums[:, LOCATION].sum(axis=0) / sample.size
        self.largest_error = float(error_size(shift, moments.scale / fit.posterior_sd).max())
        """The pooled draws' worst `error_size`, which is how far the regression extrapolates."""
        self._sums = sums[:, :, columns]
        self._features = Studentised(self._sums.reshape(len(self._sums), -1), blocks)

    def estimates(self, index: int, signs: Floats) -> Estimates:
        """Estimate for the chain at `index`, or for the pooled draws with -1."""
        row = self.blocks.rows[index]
        sums = self._sums[row]
        sizes = self.blocks.sizes[row]
        means = sums.sum(axis=0) / sizes.sum()
        squares = ((sums - sizes[:, None, None] * means) ** 2).sum(axis=0)
        inflation = self._features.inflation(row).reshape(means.shape)
        nan_if_unknown = np.where(self._explained > 0, 1.0, np.nan)
        with np.errstate(all="ignore"):
            errors = nan_if_unknown * np.sqrt(squares * inflation * len(sizes) / (len(sizes) - 1))
            ratio = nan_if_unknown * np.sqrt(
                1 - means[SCALE] + self._offsets[index] * means[LOCATION]
            )
            ratio_se = errors[SCALE] / sizes.sum() / (2 * ratio)
        observed = self._features.observed(row).reshape(means.shape)
        return Estimates(
            mean_error=-nan_if_unknown * means[LOCATION],
            mean_error_se=errors[LOCATION] / sizes.sum(),
            sd_ratio=ratio,
            sd_ratio_se=ratio_se,
            p_adjusted=exceedance(observed.max(axis=0), self._features.largest(row, signs)),
            shape_stands_out=observed.argmax(axis=0) == SHAPE,
            lower_bound=np.zeros(len(ratio), dtype=bool),
        )

"""The new form of one variable, and whether it is worth having."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from arviz_nksd.adapters.models.effects import Effect, Hierarchy
from arviz_nksd.adapters.models.plan import Followed, JointBasis, Standardisation
from arviz_nksd.cure.bases import joint_basis, stacked
from arviz_nksd.cure.curvature import Approximation, Component, LocalFit, averaged, block_diagonal
from arviz_nksd.cure.pilot import lag_matrices
from arviz_nksd.runtime.arrays import Floats

SUITS = 0.1
"""A form suits an effect if the other side, its prior or the data, has at most this share of the
precision in nine draws of ten. A transform would then cost more time than it saves."""
WEAK_COUPLING = 0.1
STRONG_COUPLING = 1.0
GROSS_COUPLING = 1000.0
"""A coupling's strength is the variance that an earlier variable adds to an effect, over the
effect's own. A transform follows a weak one, and a strong one is worth a transform. A gross one
between variables with fixed priors is left, since `check` should go on saying that such a model is
not identified."""
COUPLING_PER_ELEMENT = 0.01
"""A larger variable takes longer to follow, so it needs this much strength for each element."""
NEGLIGIBLE = 1e-6
"""An entry of a coupling is dropped if it is below this share of the largest in its column."""
CONDITION = 3.0
"""A vector is rotated if its precision, scaled to a unit diagonal, has this condition number."""
OFF_DIAGONAL = 1.05
"""A curvature is not diagonal if the sizes of its entries sum to this many times its trace."""
UNMEASURED = 0.5
"""A large effect with one sd is left alone if couplings that were not measured have this share."""
NOISE_EXPLAINS = 0.9
"""The curvature follows a variable's inverse square if that explains this share of its variance."""
MANY_ELEMENTS = 40
CURVATURE_STEP = 0.1
"""The curvatures of so many elements are rounded to steps of this size in their logarithm. The
transform then needs a logarithm and an exponential only for each distinct one."""
TINY = 1e-300
NOT_FINITE = "the gradient is not finite near its draws"


class LeftAlone(Exception):  # noqa: N818
    """Why an effect keeps its form."""


class Measured(NamedTuple):
    """A variable, and what the rest of the model says about it at a few draws."""

    effect: Effect
    component: Component
    fits: Sequence[LocalFit]


class _Arrangement(NamedTuple):
    """How the elements of a variable are treated together."""

    condition: float
    """The condition number of its precision, or one if that was not measured."""
    is_rotated: bool
    width: int
    """How many neighbouring elements keep their couplings with each other."""


def standardise(
    hierarchy: Hierarchy, variable: Measured, earlier: Sequence[Measured]
) -> Standardisation:
    """Fit the new form of a variable, given those that come `earlier`; or raise `LeftAlone`."""
    effect, component, fits = variable
    shape = effect.sampled.shape[1:]
    sds = effect.sds
    arrangement = _arrangement(effect, fits)
    noise, weights_of_fits = find_noise(hierarchy.top_scales, fits)
    deviations = deviations_of([effect], earlier)
    approximation = averaged(fits, weights_of_fits, component.draws, deviations, arrangement.width)

    noise_precision = np.ones(len(sds)) if noise is None else hierarchy.top_scales[noise] ** -2.0
    typical_precision = float(np.median(noise_precision))
    basis = None
    of_prior: Floats | float = 1.0
    if arrangement.is_rotated:
        basis, approximation, of_prior = _in_basis(effect, approximation, typical_precision)
    elif effect.size >= MANY_ELEMENTS and not effect.has_rows:
        approximation = _rounded(approximation)

    # These are the two parts of each element's precision, in units of its prior sd.
    diagonal = np.einsum("bii->bi", approximation.curvature).reshape(shape)
    of_data = diagonal * (sds.T**2 * noise_precision).T
    precision = np.median((of_prior + of_data) / sds**2, axis=0).ravel()
    in_sds = typical_precision / np.sqrt(precision)
    followed, information, strength = follow(approximation, earlier, in_sds, hierarchy.on_data)

    is_centred = not effect.usage.has_factor
    other_side = (of_prior if is_centred else of_data) / (of_prior + of_data)
    is_suited = not effect.is_hierarchical or np.quantile(other_side, 0.9, axis=0).max() < SUITS
    is_ridge = strength > STRONG_COUPLING or arrangement.condition > CONDITION
    is_gross = max(strength, arrangement.condition) > GROSS_COUPLING
    if (is_suited and not is_ridge) or (is_gross and not effect.is_hierarchical):
        raise LeftAlone(form_suits(effect))
    return Standardisation(
        name=effect.name,
        usage=effect.usage,
        curvature=approximation.curvature if effect.has_rows else diagonal,
        information=information.reshape(shape),
        followed=followed,
        noise=noise,
        basis=basis,
    )


def form_suits(effect: Effect) -> str:
    """Say that an effect is as well off in the form that it has."""
    return f"its {'non-centred' if effect.usage.has_factor else 'centred'} form suits it"


def _arrangement(effect: Effect, fits: Sequence[LocalFit]) -> _Arrangement:
    if not fits:
        raise LeftAlone(NOT_FINITE)
    shape = effect.sampled.shape[1:]
    is_measured_in_full = len(fits[0].curvature) == 1
    has_one_sd = effect.sds[0].size == 1 and not effect.has_rows
    unmeasured = np.median([fit.unmeasured for fit in fits])
    if (effect.is_series or has_one_sd) and unmeasured > UNMEASURED:
        raise LeftAlone("the data tie too many of its elements together")
    condition = 1.0
    if is_measured_in_full and has_one_sd and len(shape) == 1:
        condition = _condition(fits)
    is_rotated = effect.is_series or condition > CONDITION
    is_coupled = effect.has_rows or (is_rotated and is_measured_in_full and _is_coupled(fits))
    return _Arrangement(condition, is_rotated, width=shape[-1] if is_coupled else 1)


def _condition(fits: Sequence[LocalFit]) -> float:
    """Give the typical condition number of a small variable, after a diagonal mass matrix."""
    matrices = np.array([fit.prior.toarray() + fit.curvature[0] for fit in fits])
    roots = np.einsum("nii->ni", matrices) ** 0.5
    return float(np.median(np.linalg.cond(matrices / roots[:, None] / roots[..., None])))


def _is_coupled(fits: Sequence[LocalFit]) -> bool:
    """Tell whether the curvature of a small variable is more than its diagonal and rounding."""
    sizes = sum(abs(fit.curvature[0]) for fit in fits)
    return bool(np.sum(sizes) > OFF_DIAGONAL * np.trace(sizes))


def find_noise(scales: Mapping[str, Floats], fits: Sequence[LocalFit]) -> tuple[str | None, Floats]:
    """Find the sd whose inverse square the curvature follows, if any, and weigh the fits.

    The weights bring each draw's curvature to the median, so that a stray draw cannot dominate.
    """
    draws = [fit.draw for fit in fits]
    sizes = np.array([np.einsum("bii->", fit.curvature) for fit in fits]) + TINY
    at_unit_sd = {name: sizes * sd[draws] ** 2 for name, sd in scales.items() if sd.ndim == 1}
    unexplained = {name: np.log(scaled).var() for name, scaled in at_unit_sd.items()}
    best = min(unexplained, key=unexplained.__getitem__, default=None)
    if best is not None and unexplained[best] < (1 - NOISE_EXPLAINS) * np.log(sizes).var():
        return best, np.median(at_unit_sd[best]) / sizes / len(fits)
    return None, np.median(sizes) / sizes * (sizes > TINY) / len(fits)


def deviations_of(effects: Sequence[Effect], earlier: Sequence[Measured]) -> Floats:
    """Lay the earlier variables side by side, less their means, as `averaged` takes them."""
    parts = [np.empty((len(effects[0].sampled), 0))]
    for other in earlier:
        draws = other.component.draws
        if any(other.effect.name in effect.location_parents for effect in effects):
            parts.append(np.full(draws.shape, np.nan))
        else:
            parts.append(draws - draws.mean(axis=0))
    return np.hstack(parts)


def _rounded(approximation: Approximation) -> Approximation:
    """Round the curvatures of independent elements, and keep the place of each one's peak."""
    curvature = approximation.curvature.ravel()
    exact = np.maximum(curvature, TINY)
    rounded = np.exp(CURVATURE_STEP * np.round(np.log(exact) / CURVATURE_STEP))
    ratio = rounded / exact
    return Approximation(
        curvature=(rounded * (curvature > 0)).reshape(-1, 1, 1),
        information=approximation.information * ratio,
        coupling=approximation.coupling * ratio[:, None],
    )


def _in_basis(
    effect: Effect, approximation: Approximation, noise_precision: float
) -> tuple[JointBasis, Approximation, Floats]:
    """Rotate each vector along an effect's last axis.

    Give the basis, the approximation in it, and the precision there of a prior with an sd of one.
    """
    shape = effect.sampled.shape[1:]
    *batch, size = shape
    curvature = block_diagonal(approximation.curvature)
    matrices = lag_matrices(effect)
    lags = np.stack([np.broadcast_to(np.median(x, axis=0), shape) for x in effect.lags], axis=-1)
    sds = np.broadcast_to(np.median(effect.sds, axis=0), shape)
    is_diagonal = approximation.curvature.shape[1] == 1
    order = max(len(matrices) - 1, 1) if is_diagonal else None

    stages_of_vectors = []
    bases = []
    for number, index in enumerate(np.ndindex(*batch)):
        span = slice(number * size, (number + 1) * size)
        weighted = zip(lags[index][0], matrices, strict=True)
        innovations: sparse.sparray = sum(weight * matrix for weight, matrix in weighted)
        prior = innovations.T @ innovations / sds[index][0] ** 2
        stages, basis = joint_basis(prior, noise_precision * curvature[span, span], order)
        stages_of_vectors.append(stages)
        bases.append(basis)

    columns = [sparse.csr_array(sparse.block_diag([lag @ x for x in bases])) for lag in matrices]
    products = np.array([[(a * b).sum(axis=0).reshape(shape) for b in columns] for a in columns])
    sums = np.array([column.sum(axis=0).reshape(shape) for column in columns])
    joined = tuple(stacked(alike, batch) for alike in zip(*stages_of_vectors, strict=True))

    rotation = sparse.csr_array(sparse.block_diag(bases))
    diagonal = (rotation * (curvature @ rotation)).sum(axis=0).clip(0)
    rotated = Approximation(
        curvature=diagonal.reshape(-1, 1, 1),
        information=approximation.information @ rotation,
        coupling=rotation.T @ approximation.coupling,
    )
    prior_precision = np.einsum("...i,ij...,...j->...", lags, products, lags)
    return JointBasis(joined, products, sums), rotated, prior_precision


def follow(
    approximation: Approximation,
    earlier: Sequence[Measured],
    in_sds: Floats,
    on_data: frozenset[str],
) -> tuple[tuple[Followed, ...], Floats, float]:
    """Choose the earlier variables to follow.

    Also give the information where those are zero, and the strength of the strongest coupling.
    `in_sds` turns information into a move of each element, in its own sds. A variable that depends
    on data is not followed, since new data would then have the follower drawn afresh.
    """
    followed = []
    information = approximation.information
    strongest = 0.0
    edges = np.cumsum([len(other.component.columns) for other in earlier], dtype=int)
    couplings = np.hsplit(approximation.coupling, edges)
    for (effect, component, _), coupling in zip(earlier, couplings, strict=False):
        moves = coupling * component.draws.std(axis=0) * in_sds[:, None]
        strength = np.linalg.eigvalsh(moves.T @ moves)[-1]
        least = np.clip(COUPLING_PER_ELEMENT * effect.size, WEAK_COUPLING, STRONG_COUPLING)
        if strength > least and on_data.isdisjoint([effect.name, *effect.factor_parents]):
            kept = coupling * (abs(coupling) > NEGLIGIBLE * abs(coupling).max(axis=0))
            followed.append(Followed(effect.name, effect.usage, kept))
            information = information + kept @ component.draws.mean(axis=0)
            strongest = max(strongest, strength)
    return tuple(followed), information, strongest

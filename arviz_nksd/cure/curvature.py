"""A normal approximation of all that the rest of a model says about each of its effects.

The effects are put in an order, from the coarsest to the finest. Each approximation holds the
effects before it fixed, and integrates out those after it, as a block Cholesky factor of the
Hessian does. The Hessian is measured by differences of the gradient.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from arviz_nksd.cure.bases import JITTER
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

LARGEST_MATRIX = 400
"""The Hessian is measured in full for the first components, up to this many elements in all. Each
costs one gradient at each draw. A later component can follow those, but none can follow it."""
GRADIENTS = 2000
FEWEST_DRAWS = 4
MOST_DRAWS = 16
"""The Hessian is measured at as many draws as `GRADIENTS` allow, within these limits."""
SIGN_PROBES = 8
"""The curvature of a later component is averaged over this many patterns of signs at each draw."""
MOST_TAKEN = 1.05
"""Integrating out a component may take up this share of an earlier element's precision."""


class Frame(NamedTuple):
    """A component at one draw."""

    to_sampled: sparse.sparray
    """This turns a change of the component into one of the coordinates that were sampled."""
    whitening: sparse.sparray
    """This turns a change of the component into one of its prior's independent standard normals."""
    whitened: Floats
    """The values of those normals."""


class Component(NamedTuple):
    """A variable as the likelihood sees it, which for a non-centred one includes its scale."""

    columns: Ints
    """The coordinates of a point that it was sampled as."""
    draws: Floats
    """Its values, shaped (draw, element)."""
    unit: Floats
    """The size of a typical change in each element."""
    frame: Callable[[int], Frame] | None
    """This takes the number of a draw. It is None for a component that can only be held fixed."""
    width: int = 1
    """How many neighbouring elements form a row, whose couplings are always measured."""


class LocalFit(NamedTuple):
    """What the rest of the model says about a component at one draw."""

    draw: int
    curvature: Floats
    """It is shaped (block, element, element). Blocks are taken to be independent."""
    score: Floats
    prior: sparse.sparray
    """The precision of the component's own prior."""
    response: Floats
    """How the component's conditional mean falls with each element of the earlier components."""
    unmeasured: float
    """The size of the couplings between blocks, as a share of the curvature."""


class Approximation(NamedTuple):
    """The log density ``(information - coupling @ given) . x - x . curvature . x / 2`` of x."""

    curvature: Floats
    """It is shaped (block, element, element)."""
    information: Floats
    coupling: Floats
    """It has a column for each element of the earlier components, less its mean."""


class _Probed(NamedTuple):
    """A component at one draw, and its scores about that draw."""

    frame: Frame | None
    probes: Floats
    """The steps that were taken in its own elements, shaped (probe, element)."""
    scores: Floats
    """Its scores at the draw, and then after each probe of every component."""


def block_diagonal(blocks: Floats) -> sparse.sparray:
    """Lay square blocks along the diagonal of a sparse matrix."""
    places = np.arange(len(blocks) + 1)
    return sparse.bsr_array((np.ascontiguousarray(blocks), places[:-1], places)).tocsr()


def leading(components: Sequence[Component]) -> int:
    """Count the first components, whose Hessian is measured in full."""
    sizes = [len(component.columns) for component in components]
    return int((np.cumsum(sizes) <= LARGEST_MATRIX).sum())


def measure(
    gradient: Callable[[Floats], Floats],
    points: Floats,
    components: Sequence[Component],
    epsilon: float,
    rng: np.random.Generator,
) -> list[list[LocalFit]]:
    """Fit each component at the first few `points`, as far as the gradient is finite about them."""
    count = leading(components)
    gradients_per_draw = sum(len(component.columns) for component in components[:count])
    gradients_per_draw += sum(SIGN_PROBES * component.width for component in components[count:])
    draws = np.clip(GRADIENTS // gradients_per_draw, FEWEST_DRAWS, MOST_DRAWS)
    fits: list[list[LocalFit]] = [[] for _ in components]
    for draw, point in enumerate(points[:draws]):
        probes = [
            _probes(component, number < count, rng) * epsilon ** (1 / 3)
            for number, component in enumerate(components)
        ]
        probed = _probe(gradient, point, draw, components, probes)
        if all(np.isfinite(part.scores).all() for part in probed):
            for number, fit in _eliminate(draw, probed, count, epsilon):
                fits[number].append(fit)
    return fits


def _probes(component: Component, in_full: bool, rng: np.random.Generator) -> Floats:
    """Move each element alone; or one in every row, with signs that cancel what couples rows."""
    if in_full:
        return np.diag(component.unit)
    signs = rng.choice([-1.0, 1.0], (SIGN_PROBES, len(component.columns) // component.width))
    return np.asarray(np.kron(signs, np.eye(component.width)) * component.unit)


def _probe(
    gradient: Callable[[Floats], Floats],
    point: Floats,
    draw: int,
    components: Sequence[Component],
    probes: Sequence[Floats],
) -> list[_Probed]:
    """Evaluate the gradient at a point and after each probe, in one call."""
    frames = [component.frame(draw) if component.frame else None for component in components]
    starts = np.cumsum([1, *map(len, probes)])
    moved = np.tile(point, (starts[-1], 1))
    for component, frame, steps, start in zip(components, frames, probes, starts, strict=False):
        sampled_steps = steps @ frame.to_sampled.T if frame else steps
        moved[start : start + len(steps), component.columns] += sampled_steps
    gradients = gradient(moved)
    probed = []
    for component, frame, steps in zip(components, frames, probes, strict=True):
        scores = gradients[:, component.columns]
        probed.append(_Probed(frame, steps, scores @ frame.to_sampled if frame else scores))
    return probed


def _eliminate(
    draw: int, probed: Sequence[_Probed], count: int, epsilon: float
) -> Iterator[tuple[int, LocalFit]]:
    """Integrate out the components from the last to the first. `count` were probed in full."""
    edges = np.cumsum([0, *(len(part.probes) for part in probed)])
    steps = np.concatenate([np.empty(0), *(part.probes.diagonal() for part in probed[:count])])
    scores = np.hstack([np.empty((edges[-1] + 1, 0)), *(part.scores for part in probed[:count])])
    # These two are of the leading components, with all that has been integrated out so far.
    marginal_score = scores[0].copy()
    hessian = (scores[0] - scores[1 : len(steps) + 1]) / steps[:, None]
    hessian = (hessian + hessian.T) / 2

    for number in reversed(range(len(probed))):
        frame, probes, its_scores = probed[number]
        if frame is None:
            continue
        span = slice(edges[number], edges[number + 1])
        before = slice(edges[min(number, count)])
        prior = frame.whitening.T @ frame.whitening
        if number < count:
            score = marginal_score[span]
            coupling = hessian[span, before]
            curvature = (hessian[span, span] - prior.toarray())[None]
            unmeasured = 0.0
        else:
            score = its_scores[0]
            falls = score - its_scores[1:]
            coupling = falls[before].T / steps
            curvature, unmeasured = _curvature_of_rows(falls[span] - probes @ prior, probes)
        score_of_rest = score + frame.whitened @ frame.whitening
        curvature, is_seen = _usable(curvature, score_of_rest, prior.diagonal(), epsilon)

        precision = prior + block_diagonal(curvature)
        precision += sparse.diags_array(precision.diagonal() * JITTER)  # A walk may start anywhere.
        response = _solve(precision, coupling)
        # Two large components do not see each other, so each may take up all of an earlier one.
        response *= (coupling * response).sum(axis=0) < MOST_TAKEN * hessian.diagonal()[before]
        hessian[before, before] -= coupling.T @ response
        marginal_score[before] -= score @ response
        response *= is_seen[:, None]
        yield (
            number,
            LocalFit(draw, curvature, score_of_rest * is_seen, prior, response, unmeasured),
        )


def _solve(precision: sparse.sparray, coupling: Floats) -> Floats:
    """Solve a sparse system. That of a large effect is mostly diagonal, and needs no factors."""
    if precision.nnz == len(coupling):
        return np.asarray(coupling / precision.diagonal()[:, None])
    return np.asarray(splu(precision.tocsc()).solve(coupling))


def _usable(
    curvature: Floats, score: Floats, prior_precision: Floats, epsilon: float
) -> tuple[Floats, Bools]:
    """Make a measured curvature positive semi-definite, and tell at which elements it was seen."""
    noise = epsilon**0.5
    diagonal = np.einsum("bii->bi", curvature)  # This is a view, so `curvature` changes with it.
    of_prior = prior_precision.reshape(diagonal.shape)
    squares = (score**2).reshape(diagonal.shape)
    # A likelihood with kinks has no curvature between them, but its squared score will do.
    diagonal += squares * (abs(diagonal) < noise * (of_prior + squares))
    # Beside a prior that is far narrower, the rest is lost in rounding.
    is_seen = diagonal > noise * of_prior
    both_seen = is_seen[:, None] * is_seen[..., None]
    values, vectors = np.linalg.eigh(curvature * both_seen)
    positive = (vectors * values.clip(0)[:, None]) @ vectors.swapaxes(1, 2)
    return positive * both_seen, is_seen.ravel()


def _curvature_of_rows(falls: Floats, probes: Floats) -> tuple[Floats, float]:
    """Average the curvature within each row over the patterns of signs, and give its scatter."""
    width = len(probes) // SIGN_PROBES
    shape = (SIGN_PROBES, width, -1, width)
    by_pattern = falls.reshape(shape) / probes.reshape(shape).sum(axis=3, keepdims=True)
    mean = by_pattern.mean(axis=0).swapaxes(0, 1)
    scatter = float(by_pattern.std(axis=0).sum() / abs(mean).sum())
    return (mean + mean.swapaxes(1, 2)) / 2, scatter


def _within_runs(curvature: Floats, width: int) -> Floats:
    """Keep the couplings within runs of `width` elements."""
    if width >= curvature.shape[1]:
        return curvature
    runs = curvature.shape[1] // width
    parts = curvature.reshape(-1, runs, width, runs, width)
    return np.asarray(np.einsum("briRj,rR->brij", parts, np.eye(runs)).reshape(-1, width, width))


def averaged(
    fits: Sequence[LocalFit], weights: Floats, draws: Floats, given: Floats, width: int
) -> Approximation:
    """Average the fits. Couplings within `width` elements stay, and the rest is at its mean.

    `given` has the earlier components at each draw, less their mean. It is NaN for those that the
    prior depends on, since the transform follows that exactly.
    """
    is_free = np.isfinite(given[0])
    centre = draws.mean(axis=0)
    parts = []
    for fit, weight in zip(fits, weights, strict=True):
        blocks = _within_runs(fit.curvature, width)
        measured = block_diagonal(fit.curvature)
        kept = block_diagonal(blocks)
        response = fit.response * is_free
        shift = response @ np.nan_to_num(given[fit.draw])
        score_at_centre = fit.score + measured @ (draws[fit.draw] - centre + shift)
        information = score_at_centre + fit.prior @ shift + kept @ centre
        coupling = (fit.prior + kept) @ response
        parts.append(Approximation(weight * blocks, weight * information, weight * coupling))
    total = Approximation(*(np.sum(field, axis=0) for field in zip(*parts, strict=True)))

    # An element is averaged over the draws at which it was seen.
    times_seen = sum(np.einsum("bii->bi", part.curvature) > 0 for part in parts)
    boost = len(parts) / np.maximum(times_seen, 1)
    return Approximation(
        curvature=total.curvature * np.sqrt(boost[:, None] * boost[..., None]),
        information=total.information * boost.ravel(),
        coupling=total.coupling * boost.reshape(-1, 1),
    )

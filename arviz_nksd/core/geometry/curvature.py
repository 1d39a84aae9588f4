"""A normal stand-in for all that the rest of a model says about each of its effects.

The effects are put in an order, from the coarsest to the finest. Each stand-in holds the effects
before it fixed, and integrates out those after it, as a block Cholesky factor of the Hessian does.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from arviz_nksd.runtime.arrays import Floats, Ints

LARGEST_MATRIX = 400
"""The Hessian is measured in full for the first terms, up to this many elements in all. Each costs
one gradient at each draw. A later term is given those, but no term is given a later one."""
FEWEST_DRAWS, MOST_DRAWS, GRADIENTS = 4, 16, 2000
"""The Hessian is measured at as many draws as this many gradients allow."""
SIGN_PROBES = 8
"""The curvature of a later term is averaged over this many patterns of signs at each draw."""


class Frame(NamedTuple):
    """A term at one draw. The matrices are sparse."""

    to_sampled: Any
    """This turns a change of the term into one of the coordinates that were sampled."""
    whitening: Any
    """This turns a change of the term into one of its prior's independent standard normals."""
    whitened: Floats
    """The values of those normals."""


class Term(NamedTuple):
    """A variable as the likelihood sees it, which for a non-centred one includes its scale."""

    columns: Ints
    """The coordinates of a point that it was sampled as."""
    draws: Floats
    """Its values, shaped (draw, element)."""
    unit: Floats
    """The size of a typical change in each element."""
    frame: Callable[[int], Frame] | None
    """This takes the number of a draw. It is None for a term that can only be held fixed."""
    width: int = 1
    """How many neighbouring elements form a row, whose ties are measured even in a large term."""


class Local(NamedTuple):
    """What the rest of the model says about a term at one draw."""

    draw: int
    curvature: Floats
    """It is shaped (block, element, element). Blocks are taken to be independent."""
    score: Floats
    prior: Any
    """The precision of the term's own prior, as a sparse matrix."""
    response: Floats
    """How the term's conditional mean falls with each element of the earlier terms."""
    unmeasured: float
    """The size of the ties between blocks, as a share of the curvature."""


class StandIn(NamedTuple):
    """The log density ``(pull - ties @ given) . x - x . curvature . x / 2`` of a term x."""

    curvature: Floats
    """It is shaped (block, element, element)."""
    pull: Floats
    ties: Floats
    """It has a column for each element of the earlier terms, less its mean."""


def block_diagonal(blocks: Floats) -> Any:
    """Lay square blocks along the diagonal of a sparse matrix."""
    places = np.arange(len(blocks) + 1)
    return sparse.bsr_array((np.ascontiguousarray(blocks), places[:-1], places)).tocsr()


def leading(terms: Sequence[Term]) -> int:
    """Count the first terms, which later ones can be given."""
    return int((np.cumsum([len(term.columns) for term in terms]) <= LARGEST_MATRIX).sum())


def measure(
    gradient: Callable[[Floats], Floats],
    points: Floats,
    terms: Sequence[Term],
    epsilon: float,
    rng: np.random.Generator,
) -> list[list[Local]]:
    """Examine each term at the first few `points`, as far as the gradient is finite about them."""
    count, found = leading(terms), [list[Local]() for _ in terms]
    cost = sum(len(t.columns) if i < count else SIGN_PROBES * t.width for i, t in enumerate(terms))
    for draw, point in enumerate(points[: np.clip(GRADIENTS // cost, FEWEST_DRAWS, MOST_DRAWS)]):
        probes = [
            _probes(term, i < count, rng) * epsilon ** (1 / 3) for i, term in enumerate(terms)
        ]
        frames = [term.frame and term.frame(draw) for term in terms]
        edges = np.cumsum([1, *map(len, probes)])
        moved = np.tile(point, (edges[-1], 1))
        for term, frame, steps, start in zip(terms, frames, probes, edges, strict=False):
            steps = steps @ frame.to_sampled.T if frame else steps
            moved[start : start + len(steps), term.columns] += steps
        everywhere = gradient(moved)
        scores = [everywhere[:, term.columns] for term in terms]
        scores = [s @ f.to_sampled if f else s for s, f in zip(scores, frames, strict=True)]
        if all(np.isfinite(score).all() for score in scores):
            for number, local in _eliminate(draw, frames, probes, scores, count, epsilon):
                found[number].append(local)
    return found


def _probes(term: Term, is_whole: bool, rng: np.random.Generator) -> Floats:
    """Move each element alone, or else one in every row, with signs that cancel what ties rows."""
    if is_whole:
        return np.diag(term.unit)
    signs = rng.choice([-1.0, 1.0], (SIGN_PROBES, len(term.columns) // term.width))
    return np.asarray(np.kron(signs, np.eye(term.width)) * term.unit)


def _eliminate(
    draw: int,
    frames: Sequence[Frame | None],
    probes: Sequence[Floats],
    scores: Sequence[Floats],
    count: int,
    epsilon: float,
) -> Iterator[tuple[int, Local]]:
    """Integrate out the terms from the last to the first, of which `count` were probed in full."""
    edges = np.cumsum([0, *map(len, probes)])
    steps = np.concatenate([np.empty(0), *map(np.diagonal, probes[:count])])
    first = np.hstack([np.empty((edges[-1] + 1, 0)), *scores[:count]])
    total, hessian = first[0].copy(), (first[0] - first[1 : len(steps) + 1]) / steps[:, None]
    hessian = (hessian + hessian.T) / 2
    for number in reversed(range(len(frames))):
        if (frame := frames[number]) is None:
            continue
        own, before = slice(*edges[number : number + 2]), slice(edges[min(number, count)])
        prior, score = frame.whitening.T @ frame.whitening, scores[number][0]
        if number < count:
            score, ties, unmeasured = total[own], hessian[own, before], 0.0
            curvature = (hessian[own, own] - prior.toarray())[None]
        else:
            falls = score - scores[number][1:]
            ties = falls[before].T / steps
            curvature, unmeasured = _of_rows(falls[own] - probes[number] @ prior, probes[number])
        of_rest, diagonal = (
            score + frame.whitened @ frame.whitening,
            np.einsum("bii->bi", curvature),
        )
        least, squares = (x.reshape(diagonal.shape) for x in (prior.diagonal(), of_rest**2))
        # A likelihood with kinks has no curvature between them, but its squared score will do.
        diagonal += squares * (abs(diagonal) < epsilon**0.5 * (least + squares))
        # Beside a prior that is far narrower, the rest is lost in rounding.
        is_seen = (seen := diagonal > epsilon**0.5 * least).ravel()
        values, vectors = np.linalg.eigh(curvature * seen[:, None] * seen[..., None])
        curvature = (vectors * values.clip(0)[:, None]) @ vectors.swapaxes(1, 2)
        curvature *= seen[:, None] * seen[..., None]
        precision = prior + block_diagonal(curvature)
        precision += sparse.diags_array(precision.diagonal() * 1e-12)  # A walk's start may be free.
        response = splu(precision.tocsc()).solve(ties)
        # Two large terms do not see each other, so each may take up all of an earlier one.
        response *= (ties * response).sum(axis=0) < 1.05 * hessian.diagonal()[before]
        hessian[before, before] -= ties.T @ response
        total[before] -= score @ response
        response *= is_seen[:, None]
        yield number, Local(draw, curvature, of_rest * is_seen, prior, response, unmeasured)


def _of_rows(falls: Floats, probes: Floats) -> tuple[Floats, float]:
    """Average the curvature within each row over the patterns of signs, and give its scatter."""
    width = len(probes) // SIGN_PROBES
    shape = (SIGN_PROBES, width, -1, width)
    each = falls.reshape(shape) / probes.reshape(shape).sum(axis=3, keepdims=True)
    mean = each.mean(axis=0).swapaxes(0, 1)
    return (mean + mean.swapaxes(1, 2)) / 2, float(each.std(axis=0).sum() / abs(mean).sum())


def within(curvature: Floats, width: int) -> Floats:
    """Keep the ties within runs of `width` elements."""
    if width >= curvature.shape[1]:
        return curvature
    runs = curvature.shape[1] // width
    parts = curvature.reshape(-1, runs, width, runs, width)
    return np.asarray(np.einsum("briRj,rR->brij", parts, np.eye(runs)).reshape(-1, width, width))


def stand_in(
    found: Sequence[Local], weights: Floats, draws: Floats, given: Floats, width: int
) -> StandIn:
    """Average over the draws. Ties within `width` elements stay, and the rest is at its mean.

    `given` has the earlier terms at each draw, less their mean. It is NaN for those that the prior
    depends on, since the transform follows that exactly.
    """
    parts, is_free = [], np.isfinite(given[0])
    for local, weight in zip(found, weights, strict=True):
        x, centre, kept = draws[local.draw], draws.mean(axis=0), within(local.curvature, width)
        whole, part = block_diagonal(local.curvature), block_diagonal(kept)
        response = local.response * is_free
        shift = response @ np.nan_to_num(given[local.draw])
        pull = local.score + whole @ (x - centre + shift) + local.prior @ shift + part @ centre
        parts.append([weight * kept, weight * pull, weight * ((local.prior + part) @ response)])
    curvature, pull, ties = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
    # An element is averaged over the draws at which it was seen.
    seen = sum(np.einsum("bii->bi", each[0]) > 0 for each in parts)
    gain = len(parts) / np.maximum(seen, 1)
    curvature *= np.sqrt(gain[:, None] * gain[..., None])
    return StandIn(curvature, pull * gain.ravel(), ties * gain.reshape(-1, 1))

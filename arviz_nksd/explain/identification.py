"""Directions along which the draws spread because the data cannot tell their points apart."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from arviz_nksd.causes.faults import Identify
from arviz_nksd.causes.phrases import in_full
from arviz_nksd.explain.excerpt import Excerpt
from arviz_nksd.explain.numerics.symmetries import SHIFT, STRETCH, Symmetry
from arviz_nksd.runtime.arrays import Bools, Floats

WIDE, GROSS = 50.0, 1000.0
"""The spread along a symmetry at which it explains slow variables, and at which it is worth a word
whatever else is found. An item response model has 150, and under 10 once it is identified."""
LINKED = 10.0
"""The spread at which a symmetry is named beside a wide one that moves the same variables."""
WIDE_PRODUCT, LEAST_LOG_SD = 300.0, 0.3
"""The spread at which a product of positive variables is said to be all that the data see, and the
sd that the logarithm of each must then have."""
ONE_SIDED = 0.8
"""The mean sign of a score beyond which its coordinate has not reached the posterior."""
WIDE_SUM = 1e4
"""Scores alone cannot tell a lack of identification from a strong correlation below this."""


def not_identified(excerpt: Excerpt, is_slow: Bools, held: Callable[[], Bools]) -> Identify | None:
    """Describe the symmetries that are grossly wide, or wide among coordinates that are slow.

    `held` marks coordinates whose own prior, with a learned scale, keeps them in place.
    """
    if excerpt.inflation.max() < (np.sqrt(WIDE) if is_slow.any() else GROSS):
        return None

    # Far from the posterior a score keeps one sign, and one term swamps the others.
    has_arrived = abs(np.sign(excerpt.points.scores).mean(axis=0)) < ONE_SIDED

    def wide(symmetries: Iterable[Symmetry], least: float) -> list[Symmetry]:
        bar = {True: least, False: max(least, GROSS)}
        found = [s for s in symmetries if s.spread >= bar[bool(is_slow[s.columns].any())]]
        found = [symmetry for symmetry in found if has_arrived[symmetry.columns].any()]
        return [symmetry for symmetry in found if not _is_of_a_hierarchy(excerpt, symmetry)]

    if found := wide(excerpt.symmetries, WIDE):
        # The others that move the same variables belong to the same fault.
        moved = np.concatenate([symmetry.columns for symmetry in found])
        linked = [s for s in excerpt.symmetries if np.isin(s.columns, moved).any()]
        return _described(excerpt, wide(linked, LINKED), exact=True)
    is_effect, is_loose = held(), excerpt.points.draws.std(axis=0) > LEAST_LOG_SD
    factors = excerpt.transformed_by("log") & is_loose & ~is_effect
    found = wide(excerpt.search.rough(STRETCH, factors), WIDE_PRODUCT)
    if not excerpt.priors:
        found += wide(
            excerpt.search.rough(SHIFT, excerpt.transformed_by("") & ~is_effect), WIDE_SUM
        )
    return _described(excerpt, found, exact=False) if found else None


def _is_of_a_hierarchy(excerpt: Excerpt, symmetry: Symmetry) -> bool:
    """Tell a non-centred effect's trade with its scale, or one of two scales with the other."""
    columns, is_log = symmetry.columns, excerpt.transformed_by("log")
    forms = [s.columns for s in excerpt.symmetries if s.weights[STRETCH, excerpt.standard].any()]
    if any(np.isin(columns, form).any() for form in forms) and is_log[columns].all():
        return True
    is_form = symmetry.weights[STRETCH, excerpt.standard].any()
    return bool(is_form or not excerpt.likelihood_scores[:, columns].any())


def _described(excerpt: Excerpt, wide: Sequence[Symmetry], exact: bool) -> Identify:
    weights = np.array([symmetry.weights for symmetry in wide])
    is_seen = excerpt.likelihood_scores.any(axis=0)
    columns, kinds = np.flatnonzero(weights.any(axis=(0, 1))), weights.any(axis=2)
    shifted = np.flatnonzero(weights[:, SHIFT].any(axis=0) & is_seen)
    widest = max(wide, key=lambda symmetry: symmetry.spread).columns
    first = int(widest[excerpt.inflation[widest].argmax()])
    others = widest[~excerpt.marked(excerpt.owners(np.array([first])))[widest]]
    second = excerpt.partner(first, others if len(others) else widest)
    return Identify(
        subjects=excerpt.names(columns),
        variables=excerpt.owners(columns),
        seen=tuple(_seen(excerpt, weights * is_seen)),
        is_exact=exact,
        shifts=bool(kinds[:, SHIFT].any()),
        stretches=bool(kinds[:, STRETCH].any()),
        has_levels=len(shifted) > len(excerpt.owners(shifted)),
        hyperparameters=excerpt.names(columns[~is_seen[columns]]),
        pictures=(excerpt.pair("The pair that trades off", first, second),),
    )


def _seen(excerpt: Excerpt, weights: Floats) -> Iterator[str]:
    """Word what is left unchanged by each set of symmetries that share coordinates."""
    moves = weights.reshape(len(weights), -1) != 0  # A shift and a stretch share nothing.
    count, sets = connected_components(moves @ moves.T)
    for number in range(count):
        own = weights[sets == number]
        kinds, speeds = own.any(axis=(0, 2)), own.sum(axis=1)
        # A term is a variable, or those of its elements that move alike.
        terms: dict[tuple[object, ...], list[int]] = {}
        for column in np.flatnonzero(speeds.any(axis=0)).tolist():
            pattern = (float(f"{speed:.2g}") for speed in speeds[:, column])
            terms.setdefault((*excerpt.owners(np.array([column])), *pattern), []).append(column)
        names = [" or ".join(excerpt.names(np.array(columns))) for columns in terms.values()]
        names = [f"({name})" if " or " in name else name for name in names]
        kept = linalg.null_space(speeds[:, [columns[0] for columns in terms.values()]], rcond=1e-3)
        owners = excerpt.owners(np.flatnonzero(speeds.any(axis=0)))
        if kept.shape[1] == 1 and not kinds.all() and len({*names}) == len(names):
            yield _formula(names, kept[:, 0], is_product=bool(kinds[STRETCH]))
        elif (
            len(owners) == 1
            and np.allclose(abs(speeds[speeds != 0]), 1)
            and np.ptp(np.sign(speeds)) < 2
        ):
            yield f"{'ratios' if kinds[STRETCH] else 'differences'} between elements of {owners[0]}"
        else:
            yield f"certain {'products' if kinds[STRETCH] else 'sums'} of {in_full(owners)}"


def _formula(names: Sequence[str], weights: Floats, is_product: bool) -> str:
    """Write a weighted sum, or a product of powers."""
    pairs = [(name, w) for name, w in zip(names, weights, strict=True) if abs(w) > 1e-9]
    text, signs = "", (" / ", " * ") if is_product else (" - ", " + ")
    for name, weight in pairs:
        size = f"{abs(weight / pairs[0][1]):.3g}"
        term = name if size == "1" else f"{name} ** {size}" if is_product else f"{size} * {name}"
        text += signs[int(weight * pairs[0][1] > 0)] * bool(text) + term
    return text

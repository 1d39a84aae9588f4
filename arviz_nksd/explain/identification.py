"""Directions along which the draws spread because the data cannot tell their points apart."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from arviz_nksd.causes.faults import Identify
from arviz_nksd.causes.phrases import in_full
from arviz_nksd.explain.excerpt import Excerpt
from arviz_nksd.explain.numerics.effects import EffectFormula
from arviz_nksd.explain.numerics.symmetries import SHIFT, STRETCH, Symmetry
from arviz_nksd.runtime.arrays import Bools, Floats

WIDE = 50.0
"""The spread along a symmetry at which it explains slow variables. An item response model has 150,
and under 10 once it is identified."""
GROSS = 1000.0
"""The spread at which a symmetry is worth a word, whatever else is found."""
LINKED = 10.0
"""The spread at which a symmetry is named beside a wide one that moves the same variables."""
WIDE_PRODUCT = 300.0
"""The spread at which a product of positive variables is said to be all that the data see."""
LEAST_LOG_SD = 0.3
"""The sd that the logarithm of each of those variables must then have."""
ONE_SIDED = 0.8
"""The mean sign of a score beyond which its coordinate has not reached the posterior."""
WIDE_SUM = 1e4
"""Scores alone cannot tell a lack of identification from a strong correlation below this."""


def held_by_priors(excerpt: Excerpt, formulas: Mapping[int, EffectFormula]) -> Bools:
    """Mark the effects that cannot move as a whole without their prior's objecting."""
    variables = excerpt.scored.variables
    about_zero = [variables[n].name for n, formula in formulas.items() if not formula.form.shifted]
    return excerpt.marked([*about_zero, *excerpt.having(lambda prior: prior.parents)])


def not_identified(excerpt: Excerpt, is_slow: Bools, held: Callable[[], Bools]) -> Identify | None:
    """Describe the symmetries that are grossly wide, or wide among coordinates that are slow.

    `held` marks coordinates whose own prior, with a learned scale, keeps them in place.
    """
    if excerpt.inflation.max() < (np.sqrt(WIDE) if is_slow.any() else GROSS):
        return None

    # Far from the posterior a score keeps one sign, and one term swamps the others.
    has_arrived = abs(np.sign(excerpt.points.scores).mean(axis=0)) < ONE_SIDED

    def is_wide(symmetry: Symmetry, least: float) -> bool:
        if not is_slow[symmetry.columns].any():
            least = max(least, GROSS)
        if not (symmetry.spread >= least and has_arrived[symmetry.columns].any()):
            return False
        return not _is_of_a_hierarchy(excerpt, symmetry)

    def wide(symmetries: Iterable[Symmetry], least: float) -> list[Symmetry]:
        return [symmetry for symmetry in symmetries if is_wide(symmetry, least)]

    if exact := wide(excerpt.symmetries, WIDE):
        # The others that move the same variables belong to the same fault.
        moved = np.concatenate([symmetry.columns for symmetry in exact])
        linked = [s for s in excerpt.symmetries if np.isin(s.columns, moved).any()]
        return _described(excerpt, wide(linked, LINKED), is_exact=True)

    is_free = ~held()
    is_loose = excerpt.points.draws.std(axis=0) > LEAST_LOG_SD
    factors = excerpt.transformed_by("log") & is_loose & is_free
    rough = wide(excerpt.search.rough(STRETCH, factors), WIDE_PRODUCT)
    if not excerpt.priors:
        summands = excerpt.transformed_by("") & is_free
        rough += wide(excerpt.search.rough(SHIFT, summands), WIDE_SUM)
    return _described(excerpt, rough, is_exact=False) if rough else None


def _is_of_a_hierarchy(excerpt: Excerpt, symmetry: Symmetry) -> bool:
    """Tell a non-centred effect's trade with its scale, or one of two scales with the other."""

    def stretches_an_effect(other: Symmetry) -> bool:
        return bool(other.weights[STRETCH, excerpt.standard].any())

    columns = symmetry.columns
    trades = [other.columns for other in excerpt.symmetries if stretches_an_effect(other)]
    moves_a_scale = any(np.isin(columns, trade).any() for trade in trades)
    if moves_a_scale and excerpt.transformed_by("log")[columns].all():
        return True
    return stretches_an_effect(symmetry) or not excerpt.likelihood_scores[:, columns].any()


def _described(excerpt: Excerpt, wide: Sequence[Symmetry], is_exact: bool) -> Identify:
    weights = np.array([symmetry.weights for symmetry in wide])
    is_seen = excerpt.likelihood_scores.any(axis=0)
    columns = np.flatnonzero(weights.any(axis=(0, 1)))
    shifted = np.flatnonzero(weights[:, SHIFT].any(axis=0) & is_seen)

    widest = max(wide, key=lambda symmetry: symmetry.spread).columns
    first = int(widest[excerpt.inflation[widest].argmax()])
    of_other_variables = widest[~excerpt.marked(excerpt.owners(np.array([first])))[widest]]
    second = excerpt.partner(first, of_other_variables if len(of_other_variables) else widest)
    return Identify(
        subjects=excerpt.names(columns),
        variables=excerpt.owners(columns),
        seen=tuple(_seen(excerpt, weights * is_seen)),
        is_exact=is_exact,
        shifts=bool(weights[:, SHIFT].any()),
        stretches=bool(weights[:, STRETCH].any()),
        has_levels=len(shifted) > len(excerpt.owners(shifted)),
        hyperparameters=excerpt.names(columns[~is_seen[columns]]),
        pictures=(excerpt.pair("The pair that trades off", first, second),),
    )


def _seen(excerpt: Excerpt, weights: Floats) -> Iterator[str]:
    """Word what is left unchanged by each set of symmetries that share coordinates."""
    moves = weights.reshape(len(weights), -1) != 0  # A shift and a stretch share nothing.
    count, sets = connected_components(moves @ moves.T)
    for number in range(count):
        yield _invariant(excerpt, weights[sets == number])


def _invariant(excerpt: Excerpt, weights: Floats) -> str:
    """Word what some symmetries leave unchanged: by a formula, if there is just one."""
    shifts, stretches = weights.any(axis=(0, 2))
    speeds = weights.sum(axis=1)
    moved = np.flatnonzero(speeds.any(axis=0))

    # A term is a variable, or those of its elements that move alike.
    terms: dict[tuple[object, ...], list[int]] = {}
    for column in moved.tolist():
        pattern = [float(f"{speed:.2g}") for speed in speeds[:, column]]
        terms.setdefault((*excerpt.owners(np.array([column])), *pattern), []).append(column)
    names = [" or ".join(excerpt.names(np.array(columns))) for columns in terms.values()]
    names = [f"({name})" if " or " in name else name for name in names]
    unchanged = linalg.null_space(speeds[:, [columns[0] for columns in terms.values()]], rcond=1e-3)
    has_one_formula = unchanged.shape[1] == 1 and not (shifts and stretches)
    if has_one_formula and len(set(names)) == len(names):
        return _formula(names, unchanged[:, 0], is_product=bool(stretches))

    owners = excerpt.owners(moved)
    move_as_one = np.allclose(abs(speeds[speeds != 0]), 1) and np.ptp(np.sign(speeds)) < 2
    if len(owners) == 1 and move_as_one:
        return f"{'ratios' if stretches else 'differences'} between elements of {owners[0]}"
    return f"certain {'products' if stretches else 'sums'} of {in_full(owners)}"


def _formula(names: Sequence[str], weights: Floats, is_product: bool) -> str:
    """Write a weighted sum, or a product of powers, in which the first term has a weight of one."""
    pairs = [(name, w) for name, w in zip(names, weights, strict=True) if abs(w) > 1e-9]
    plus, minus = (" * ", " / ") if is_product else (" + ", " - ")
    text = ""
    for name, weight in pairs:
        relative = weight / pairs[0][1]
        size = f"{abs(relative):.3g}"
        if text:
            text += plus if relative > 0 else minus
        if size == "1":
            text += name
        elif is_product:
            text += f"{name} ** {size}"
        else:
            text += f"{size} * {name}"
    return text

"""The order in which variables are standardised, each given those before it."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from arviz_nksd.adapters.models.effects import Effect
from arviz_nksd.cure.curvature import LARGEST_MATRIX

LARGEST_COEFFICIENT = LARGEST_MATRIX // 2
"""A larger vector with a fixed prior is ignored, since it would crowd out the effects."""
FEW_LEVELS = 5
"""An effect or a coefficient with at most this many elements may be standardised with others."""
MOST_JOINED = 30
LARGEST_VECTOR = 200
"""A joint form takes up to the first number of their elements, and up to the second of those of
correlated vectors. The cost of its gradient grows with the cube of their number."""


class Order(NamedTuple):
    """A sequence of variables, some of which may be standardised together."""

    before: Sequence[Effect]
    joined: Sequence[Effect] = ()
    """They run the other way, with the finest first, as a Cholesky factor takes them."""
    after: Sequence[Effect] = ()


def sequences(effects: Sequence[Effect], on_data: Collection[str]) -> Iterator[list[Effect]]:
    """Put the variables into sequences that do not follow each other.

    What bears on a scale has no linear coupling with the others, and so stands alone. So does a
    correlated vector whose prior depends on data, since new data would have the variables that are
    joined with it drawn afresh. The rest form one sequence: the coefficients, and then the effects
    by size, each after its own parents.
    """
    scales = {name for effect in effects for name in effect.scales}
    ranks = {e.name: (e.is_hierarchical, bool(e.family), e.size) for e in effects}

    def place(effect: Effect) -> tuple[bool, bool, int]:
        return max(ranks[name] for name in (effect.name, *effect.parents) if name in ranks)

    rest = []
    for effect in effects:
        if effect.name in scales or (effect.is_correlated_vector and effect.name in on_data):
            yield [effect]
        elif effect.is_hierarchical or effect.size <= LARGEST_COEFFICIENT:
            rest.append(effect)
    yield sorted(rest, key=place)


def joint_order(
    sequence: Sequence[Effect], may_change: Collection[str], on_data: frozenset[str]
) -> Order | None:
    """Join a sequence's small variables and correlated vectors; None if that cannot help."""
    before: list[Effect] = []
    joined: list[Effect] = []
    after: list[Effect] = []
    for effect in sequence:
        is_free_of_data = len(sequence) == 1 or on_data.isdisjoint(
            [effect.name, *effect.factor_parents]
        )
        may_join = effect.name in may_change and is_free_of_data and _has_room(joined, effect)
        if _is_child(effect, after):
            after.append(effect)
        elif may_join:
            joined.append(effect)
        elif effect.is_hierarchical or _is_child(effect, joined):
            after.append(effect)
        else:
            before.append(effect)

    has_vector = any(effect.is_correlated_vector for effect in joined)
    has_both_kinds = {effect.is_hierarchical for effect in joined} == {True, False}
    is_measured_in_full = sum(effect.size for effect in (*before, *joined)) <= LARGEST_MATRIX
    if is_measured_in_full and (has_vector or has_both_kinds):
        return Order(before, joined[::-1], after)
    return None


def _is_child(effect: Effect, others: Sequence[Effect]) -> bool:
    return any(other.name in effect.parents for other in others)


def _has_room(joined: Sequence[Effect], effect: Effect) -> bool:
    is_vector = effect.is_correlated_vector
    size = effect.size + sum(e.size for e in joined if e.is_correlated_vector == is_vector)
    if is_vector:
        return size <= LARGEST_VECTOR
    is_independent = not (effect.is_series or effect.has_rows)
    return is_independent and effect.size <= FEW_LEVELS and size <= MOST_JOINED

"""The choice of a new form for each effect of a PyMC model."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from arviz_nksd.adapters.models.pymc_model import informed
from arviz_nksd.adapters.models.pymc_model.effects import (
    Effect,
    LeftAlone,
    constant,
    data_of,
    parents,
)
from arviz_nksd.adapters.models.pymc_model.informed import Basis, Given
from arviz_nksd.adapters.models.pymc_model.pilot import Drawn, Pilot
from arviz_nksd.adapters.models.pymc_model.versions import ancestors
from arviz_nksd.core.geometry import curvature
from arviz_nksd.core.geometry.bases import joint_basis, stacked
from arviz_nksd.core.geometry.curvature import Local, StandIn, Term, block_diagonal
from arviz_nksd.runtime.arrays import Floats

SUITS = 0.1
"""A form suits an effect if the other side, its prior or the data, has at most this share of the
precision in nine draws of ten. A transform would then cost more time than it saves."""
WEAK_TIE, STRONG_TIE, GROSS_TIE = 0.1, 1.0, 1000.0
"""A tie is the variance that an earlier term adds to an effect, over the effect's own. A transform
follows a weak one, and a strong one is worth a transform. A gross one between variables with fixed
priors is left, since `check` should go on saying that such a model is not identified."""
TIE_PER_ELEMENT = 0.01
"""A larger term takes longer to follow, so its tie must be this strong for each element."""
CONDITION = 3.0
"""A vector is rotated if its precision, scaled to a unit diagonal, has this condition number."""
UNMEASURED = 0.5
"""A large effect with one sd is left alone if ties that cannot be measured have this share."""
MOST_COLUMNS = 6
"""Correlated effects get a transform up to this many columns. Its graph grows with their square."""
NOISE_EXPLAINS = 0.9
"""The curvature follows a variable's inverse square if that explains this share of its variance."""


class Plan(NamedTuple):
    """The transform of one variable."""

    effect: Effect
    transform: informed.Standardising
    given: Given


class Link(NamedTuple):
    """A variable in a chain, in which each is standardised given those before it."""

    drawn: Drawn
    term: Term
    measured: Sequence[Local]


def make_plans(
    pilot: Pilot, names: Collection[str], rng: np.random.Generator
) -> tuple[list[Plan], dict[str, str]]:
    """Choose new forms among `names`, and say why the other effects there keep theirs."""
    model, found, plans = pilot.model, pilot.effects(), list[Plan]()
    is_effect = {drawn.name: _is_effect(pilot, drawn) for drawn in found}
    reasons = {d.name: why for d in found if (why := _obstacle(d))}
    found = [_as_sampled(d) if d.name in reasons else d for d in found]
    taken = {name for name in is_effect if name in names and name not in reasons}
    for chain in _chains(pilot, found, is_effect):
        if not any(is_effect[drawn.name] and drawn.name in taken for drawn in chain):
            continue
        terms = [pilot.term(drawn, drawn.name in taken) for drawn in chain]
        measured = curvature.measure(
            lambda x: pilot.old.evaluate(x).gradient, pilot.points, terms, pilot.old.epsilon, rng
        )
        links = [*map(Link, chain, terms, measured)]
        for number, drawn in enumerate(chain):
            earlier = links[: min(number, curvature.leading(terms))]
            try:
                if drawn.name in taken:
                    plans.append(_plan(pilot, links[number], earlier, is_effect[drawn.name]))
            except LeftAlone as reason:
                reasons[drawn.name] = str(reason)

    left_alone = {name: why for name, why in reasons.items() if is_effect[name]}
    for variable in pilot.old.variables:
        rv = model[variable.name]
        is_unseen = not variable.transform and variable.name not in {*is_effect, *pilot.old.fixed}
        if variable.transform == informed.Standardising.name:
            left_alone[variable.name] = "it has been reparametrised already"
        elif is_unseen and variable.layout.size > 1 and parents(model, *rv.owner.inputs):
            left_alone[variable.name] = "it is declared with pymc.dims, or has no gradient"
    is_worth_it = any(is_effect[plan.effect.rv.name] for plan in plans)
    return plans if is_worth_it else [], {n: why for n, why in left_alone.items() if n in names}


def _is_effect(pilot: Pilot, drawn: Drawn) -> bool:
    """Tell an effect from a coefficient, whose prior has a fixed spread."""
    effect = drawn.effect
    is_learned = parents(pilot.model, *(effect.scales if effect.prior else effect.rv.owner.inputs))
    return drawn.sampled[0].size > 1 and bool(is_learned or len(drawn.lags) > 1 or effect.is_summed)


def _obstacle(drawn: Drawn) -> str | None:
    """Say why no transform can be written for a variable, if none can."""
    y, effect, factor = drawn.sampled, drawn.effect, drawn.factor
    if effect.prior is None:
        return "its prior is of a kind that is not taken"
    if drawn.has_rows:
        matrices = factor if effect.is_matrix else drawn.spread
        if y.ndim != 3 or y.shape[2] > MOST_COLUMNS or matrices[0].size != y.shape[2] ** 2:
            return f"it is not a row of up to {MOST_COLUMNS} effects for each group"
        is_factor = not np.triu(factor, 1).any() and (np.einsum("nii->ni", factor) > 0).all()
        is_standard = (drawn.spread == 1).all() and not drawn.mean.any()
        is_plain = not effect.is_matrix or (is_factor and is_standard)
        return None if is_plain else "it is not standard normals times a Cholesky factor"
    if effect.inner and drawn.sds[0].size > 1:
        return "it sums to zero, and has several scales"
    pairs = zip(factor.shape, y.shape, strict=False)
    if factor.ndim > y.ndim or any(own not in (1, size) for own, size in pairs):
        return "its scale has another shape"
    if len(drawn.lags) > 1 and (factor.shape[-1] > 1 or y.shape[-1] <= len(drawn.lags)):
        return "it is a series with a scale for each step, or with too few steps"
    return None


def _as_sampled(drawn: Drawn) -> Drawn:
    """Forget the factor of a variable, so that later effects can still be given it."""
    effect, y = drawn.effect, drawn.sampled
    y = y.swapaxes(1, 2) if effect.is_transposed else y
    plain = Effect(effect.rv, effect.prior, effect.inner)
    return drawn._replace(effect=plain, sampled=y, factor=np.ones((len(y),) + (1,) * (y.ndim - 1)))


def _chains(pilot: Pilot, found: list[Drawn], is_effect: dict[str, bool]) -> Iterator[list[Drawn]]:
    """Put the coefficients first, and then the effects by size, each after its own parents.

    What bears on a scale has no linear tie to the others, and so stands alone.
    """
    of_scales = parents(pilot.model, *(x for drawn in found for x in drawn.effect.scales))
    ranks = {d.name: (is_effect[d.name], bool(d.effect.prior), d.sampled[0].size) for d in found}
    yield from ([drawn] for drawn in found if drawn.name in of_scales)
    yield sorted(
        (
            drawn
            for drawn in found
            if drawn.name not in of_scales
            and (is_effect[drawn.name] or drawn.sampled[0].size <= curvature.LARGEST_MATRIX / 2)
        ),
        key=lambda d: max(ranks[name] for name in parents(pilot.model, d.effect.rv) & {*ranks}),
    )


def _plan(pilot: Pilot, own: Link, earlier: Sequence[Link], is_effect: bool) -> Plan:
    """Fit a variable's transform, or raise `LeftAlone`."""
    drawn, term, measured = own
    effect, shape, sds = drawn.effect, drawn.sampled.shape[1:], drawn.sds
    condition, is_rotated, width = _layout(drawn, measured)
    noise, weights = _noise(pilot, measured)
    in_prior, given = parents(pilot.model, effect.parameters[0]), [term.draws[:, :0]]
    for other, (_, draws, *_), _ in earlier:
        given.append(draws - (np.nan if other.name in in_prior else draws.mean(axis=0)))
    fit = curvature.stand_in(measured, weights, term.draws, np.hstack(given), width)

    weight = np.ones(len(sds)) if noise is None else pilot.scales[noise] ** -2.0
    typical = float(np.median(weight))
    basis, fit, of_prior = _in_basis(drawn, fit, typical) if is_rotated else (None, fit, 1.0)
    q = np.einsum("bii->bi", fit.curvature).reshape(shape)
    of_data = q * (sds.T**2 * weight).T
    precision = np.median((of_prior + of_data) / sds**2, axis=0).ravel()
    pull, tie = _pull(fit, earlier, typical / np.sqrt(precision), data_of(pilot.model))

    is_centred = effect.factor is None
    other_side = (of_prior if is_centred else of_data) / (of_prior + of_data)
    is_suited = not is_effect or np.quantile(other_side, 0.9, axis=0).max() < SUITS
    is_ridge = tie > STRONG_TIE or condition > CONDITION
    if (is_suited and not is_ridge) or (not is_effect and max(tie, condition) > GROSS_TIE):
        raise LeftAlone(f"its {'centred' if is_centred else 'non-centred'} form suits it")
    carried = Given(
        factor=constant(1) if is_centred else effect.factor,
        pull=pull.reshape(shape if effect.rv.ndim else ()),
        weight=constant(1) if noise is None else pilot.model[noise] ** -2,
    )
    if drawn.has_rows:
        return Plan(effect, informed.ColumnByColumn(effect, fit.curvature), carried)
    return Plan(effect, informed.Informed(effect, q if effect.rv.ndim else q[0], basis), carried)


def _layout(drawn: Drawn, measured: Sequence[Local]) -> tuple[float, bool, int]:
    """Give a condition number, whether to rotate, and how many neighbours keep their ties."""
    if not measured:
        raise LeftAlone("the gradient is not finite near its draws")
    is_series = len(drawn.lags) > 1 or drawn.effect.is_summed
    shape, is_whole = drawn.sampled.shape[1:], len(measured[0].curvature) == 1
    has_one_sd = drawn.sds[0].size == 1 and not drawn.has_rows
    if (is_series or has_one_sd) and np.median([m.unmeasured for m in measured]) > UNMEASURED:
        raise LeftAlone("the data tie too many of its elements together")
    condition = _condition(measured) if is_whole and has_one_sd and len(shape) == 1 else 1.0
    is_rotated = is_series or condition > CONDITION
    keeps_ties = drawn.has_rows or (is_rotated and is_whole and _is_tied(measured))
    return condition, is_rotated, shape[-1] if keeps_ties else 1


def _condition(measured: Sequence[Local]) -> float:
    """Give the typical condition number of a small term, after a diagonal mass matrix."""
    matrices = np.array([local.prior.toarray() + local.curvature[0] for local in measured])
    roots = np.einsum("nii->ni", matrices) ** 0.5
    return float(np.median(np.linalg.cond(matrices / roots[:, None] / roots[..., None])))


def _is_tied(measured: Sequence[Local]) -> bool:
    """Tell whether the curvature of a small term is more than its diagonal and rounding."""
    sizes = sum(abs(local.curvature[0]) for local in measured)
    return bool(np.sum(sizes) > 1.05 * np.trace(sizes))


def _noise(pilot: Pilot, measured: Sequence[Local]) -> tuple[str | None, Floats]:
    """Find the sd whose inverse square the curvature follows, if any, and weigh the draws.

    The weights bring each draw's curvature to the median, so that a stray draw cannot dominate.
    """
    at = [local.draw for local in measured]
    sizes = np.array([np.einsum("bii->", local.curvature) for local in measured]) + 1e-300
    scaled = {name: sizes * sd[at] ** 2 for name, sd in pilot.scales.items() if sd.ndim == 1}
    left = {name: np.log(each).var() for name, each in scaled.items()}
    best = min(left, key=left.__getitem__, default=None)
    if best is None or not left[best] < (1 - NOISE_EXPLAINS) * np.log(sizes).var():
        return None, np.median(sizes) / sizes * (sizes > 1e-300) / len(at)
    return best, np.median(scaled[best]) / sizes / len(at)


def _in_basis(drawn: Drawn, fit: StandIn, weight: float) -> tuple[Basis, StandIn, Floats]:
    """Rotate each vector along an effect's last axis, and give its prior's precision at sd one."""
    *batch, size = shape = drawn.sampled.shape[1:]
    whole, matrices = block_diagonal(fit.curvature), drawn.lag_matrices()
    lags = np.stack([np.broadcast_to(np.median(x, axis=0), shape) for x in drawn.lags], axis=-1)
    sds = np.broadcast_to(np.median(drawn.sds, axis=0), shape)
    order = max(len(matrices) - 1, 1) if fit.curvature.shape[1] == 1 else None
    stages, bases = [], []
    for number, index in enumerate(np.ndindex(*batch)):
        own = slice(number * size, (number + 1) * size)
        innovations: Any = sum(x * lag for x, lag in zip(lags[index][0], matrices, strict=True))
        prior = innovations.T @ innovations / sds[index][0] ** 2
        its_stages, its_basis = joint_basis(prior, weight * whole[own, own], order)
        stages.append(its_stages)
        bases.append(its_basis)
    basis = sparse.csr_array(sparse.block_diag(bases))
    columns = [sparse.csr_array(sparse.block_diag([lag @ x for x in bases])) for lag in matrices]
    products = np.array([[(a * b).sum(axis=0).reshape(shape) for b in columns] for a in columns])
    sums = np.array([a.sum(axis=0).reshape(shape) for a in columns])
    q = (basis * (whole @ basis)).sum(axis=0).clip(0)
    return (
        Basis([stacked(same, batch) for same in zip(*stages, strict=True)], products, sums),
        StandIn(q.reshape(-1, 1, 1), fit.pull @ basis, basis.T @ fit.ties),
        np.einsum("...i,ij...,...j->...", lags, products, lags),
    )


def _pull(
    fit: StandIn, earlier: Sequence[Link], in_sds: Floats, data: set[Any]
) -> tuple[Any, float]:
    """Write the pull as it follows the earlier terms, and give the strongest tie to one of them.

    `in_sds` turns a pull into a move of each element, in its own sds. A term that depends on
    `data` is not followed.
    """
    values, blocks, at_zero, strongest = [], [], fit.pull, 0.0
    edges = np.cumsum([len(link.term.columns) for link in earlier], dtype=int)
    for (drawn, term, _), block in zip(earlier, np.hsplit(fit.ties, edges), strict=False):
        moves = block * term.draws.std(axis=0) * in_sds[:, None]
        tie = np.linalg.eigvalsh(moves.T @ moves)[-1]
        least = np.clip(TIE_PER_ELEMENT * len(term.columns), WEAK_TIE, STRONG_TIE)
        if tie > least and data.isdisjoint(ancestors([drawn.effect.value])):
            values.append(drawn.effect.value)
            blocks.append(block * (abs(block) > 1e-6 * abs(block).max(axis=0)))
            at_zero, strongest = at_zero + blocks[-1] @ term.draws.mean(axis=0), max(strongest, tie)
    pull = pt.as_tensor(constant(at_zero))
    if not values:
        return pull, strongest
    given, ties = pt.concatenate(values), constant(np.hstack(blocks))
    rows, columns = ties.nonzero()
    if len(rows) * 10 < ties.size > 2000:  # As for groups that are nested in others.
        return pt.inc_subtensor(pull[rows], -ties[rows, columns] * given[columns]), strongest
    return pull - (pt.dot(ties, given) if ties.shape[1] > 1 else ties[:, 0] * given[0]), strongest

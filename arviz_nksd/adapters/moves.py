"""The tests by moves on a scored trace, with their results in the model's own terms."""

from dataclasses import replace
from functools import partial

import numpy as np

from arviz_nksd.adapters.constrained import in_own_terms
from arviz_nksd.adapters.models.interface import DISCRETE, MOVABLE, Model
from arviz_nksd.adapters.scored import SCORELESS, ScoredTrace
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.core.draws.sample import Draws, load_every
from arviz_nksd.core.explore import explore
from arviz_nksd.core.mcmc.posterior import Posterior
from arviz_nksd.core.mcmc.steps import Sites
from arviz_nksd.core.record import MATTERS, NONE, LocalMoves, MoveRecord, Tail
from arviz_nksd.runtime.arrays import Bools, Floats, Ints, Lazy
from arviz_nksd.runtime.errors import require_count
from arviz_nksd.runtime.threads import serial_blas

DEFAULT_SEARCH = 48
"""Starts in the hunt. More find a narrower basin; each costs up to 200 evaluations."""
EVALUATIONS_PER_DRAW = 2
INSPECTION_EVALUATIONS, WITH_GAPS = 1000, 1900
"""The moves may spend this much for each draw, less about what inspecting the model has cost. With
the scores, a test then costs three evaluations a draw."""
LEAST_EVALUATIONS, LEAST_FOR_SITES = 700, 2100
"""However short the trace is: enough for two necks, or for a step each way from 1,000 draws."""
MOST_EVALUATIONS = 20_000
"""However long the trace is. More would add power where there is plenty."""


def require_search(search: int) -> None:
    """Check the ``search`` option."""
    require_count("search", search, least=0, most=100_000)


def posterior_of(scored: ScoredTrace) -> Posterior:
    """Describe the model to the moves."""
    model = scored.model
    assert model is not None
    names = [
        v.name
        for v in model.variables
        if model.held.get(v.name) in MOVABLE or v.name in scored.all_defects
    ]
    spans = [np.arange(model.width)[model.columns[name]] for name in names]
    owners = np.repeat(np.arange(len(names)), list(map(len, spans)))
    discrete = np.array([model.held.get(name) == DISCRETE for name in names], dtype=bool)
    ranges = [
        model.integer_range(n) if d else (-np.inf, np.inf)
        for n, d in zip(names, discrete, strict=True)
    ]
    lows, highs = np.reshape(ranges, (-1, 2))[owners].T
    columns = np.concatenate([np.empty(0, dtype=int), *spans])
    scoreless = np.array([scored.all_defects.get(name) in SCORELESS for name in names], dtype=bool)
    return Posterior(
        target=model.evaluate,
        sites=Sites(columns, owners, discrete[owners], lows, highs),
        scoreless=columns[scoreless[owners]],
        natural=partial(_natural, model),
        prior=model.prior_points,
    )


def _natural(model: Model, points: Floats) -> Floats:
    """Constrain the variables whose transform mixes their elements, as a simplex's does."""
    parts = [points[:, model.columns[v.name]] for v in model.variables if v.name not in model.held]
    if not model.held and any(v.value_name != v.name for v in model.variables):
        constrained = model.constrain(points)
        own = [constrained[v.name].reshape(len(points), -1) for v in model.variables]
        parts = [a if a.shape == b.shape else b for a, b in zip(parts, own, strict=True)]
    return np.hstack(parts)


@serial_blas
def with_moves(scored: ScoredTrace, search: int) -> ScoredTrace:
    """Attach what the moves find, with the hunt from `search` starts.

    Without a model that is the stored record, if there is one.
    """
    if scored.moves is not None:
        return scored if search else replace(scored, moves=scored.moves.without_hunt())
    if scored.model is None:
        return scored
    draws, stride = scored.excerpt(), scored.excerpt_stride
    usable = _usable_chains(draws)
    divergent = np.zeros(draws.log_density.shape, dtype=bool)
    if (recorded := divergent_draws(scored.trace)) is not None:
        divergent = load_every(stride, recorded)[0] > 0
    draws = draws[usable]
    record, centres = explore(
        posterior_of(scored), draws, divergent[usable], _budget(scored), search
    )
    record = _described(scored, record, centres, draws)
    return replace(scored, moves=_on_all_draws(record, usable, stride, scored.whole.shape[:2]))


def _budget(scored: ScoredTrace) -> int:
    defects = set(scored.all_defects.values())
    spent = WITH_GAPS if defects & {"hard bound", "jump"} else INSPECTION_EVALUATIONS
    least = (
        LEAST_FOR_SITES
        if defects or len(scored.all_variables) > len(scored.variables)
        else LEAST_EVALUATIONS
    )
    return int(np.clip(EVALUATIONS_PER_DRAW * scored.whole.size - spent, least, MOST_EVALUATIONS))


def divergent_draws(trace: Trace) -> Lazy | None:
    """(chain, draw): whether the transition diverged; None if the sampler records no such thing."""
    if "diverging" not in trace.stats:
        return None
    return (trace.values(trace.stats["diverging"]) > 0).any(axis=2)


def _usable_chains(draws: Draws) -> Bools:
    """Leave out the chains that nothing can be fitted to. Their rows fail for that anyway."""
    finite = np.isfinite(draws.log_density).all(axis=1)
    for values in (draws.points, draws.scores):
        finite &= (abs(values) < 1e60).all(axis=(1, 2))
    with np.errstate(invalid="ignore"):
        moves = (np.ptp(draws.x, axis=1) > 0).all(axis=1) | (draws.x.shape[1] == 1)
    return finite & moves


def _on_all_draws(
    record: MoveRecord, usable: Bools, stride: int, shape: tuple[int, int]
) -> MoveRecord:
    """Place what was found at the excerpt's draws among all draws."""

    def spread(values: Ints | Floats, blank: float) -> np.ndarray:
        result = np.full((*shape, *values.shape[2:]), blank, dtype=values.dtype)
        result[usable, ::stride] = values
        return result

    if record.labels is not None:
        record = replace(record, labels=spread(record.labels.astype(np.int8), NONE))
    if record.local is not None:
        sites, *rest = record.local
        local = LocalMoves(spread(sites.astype(np.int32), NONE), *(spread(x, 0) for x in rest))
        record = replace(record, local=local)
    return record


def _described(
    scored: ScoredTrace, record: MoveRecord, centres: list[Floats], draws: Draws
) -> MoveRecord:
    modes = []
    for mode, centre in zip(record.modes, centres, strict=True):
        places = [in_own_terms(scored, centre[None], column) for column in mode.columns[:2]]
        where = ", ".join(f"{name} near {_round(values[0])}" for name, values in places)
        modes.append(mode._replace(where=where))
    tails = tuple(_described_tail(scored, tail, draws) for tail in record.tails)
    return replace(record, modes=tuple(modes), tails=tails)


def _round(value: float) -> str:
    return f"{value:z.3g}" if abs(value) < 1000 else f"{value:.0f}"


def _described_tail(scored: ScoredTrace, tail: Tail, draws: Draws) -> Tail:
    """Give a tail its own scale, unless even a single chain leaves nothing in it worth a word."""
    reach = tail.side * float((tail.side * draws.x[:, :, tail.column]).max(axis=1).min())
    if tail.beyond(reach).estimate < MATTERS / 2:
        variable, element = scored.locate_column(tail.column)
        return tail._replace(name=variable.spoken(element, beside_value=True), values=tail.cuts)
    points = np.tile(draws.points[0, 0], (len(tail.cuts), 1))
    points[:, tail.column] = tail.cuts
    name, values = in_own_terms(scored, points, tail.column)
    return tail._replace(name=name, values=values)

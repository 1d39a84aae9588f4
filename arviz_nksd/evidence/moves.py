"""Asking the model about points other than the draws, and naming the result in its own terms."""

import zlib
from dataclasses import replace
from functools import partial

import numpy as np

from arviz_nksd.adapters.constrained import in_own_terms
from arviz_nksd.adapters.models.interface import DISCRETE, MOVABLE, Model
from arviz_nksd.adapters.scored import SCORELESS, ScoredTrace
from arviz_nksd.causes.phrases import HUGE
from arviz_nksd.core.draws.sample import LARGEST_VALUE, Draws, is_moving, load_every
from arviz_nksd.core.explore import Chains, explore
from arviz_nksd.core.mcmc.posterior import Posterior
from arviz_nksd.core.mcmc.steps import Stepped
from arviz_nksd.core.modes.survey import MODE_SEPARATION, FoundMode, distances_apart
from arviz_nksd.core.record import LEAST_MASS, NONE, LocalMoves, Mode, MoveRecord, Raised, Tail
from arviz_nksd.runtime.arrays import Bools, Floats, Ints
from arviz_nksd.runtime.errors import NKSDError, require_count
from arviz_nksd.runtime.seeds import Streams
from arviz_nksd.runtime.threads import serial_blas

DEFAULT_SEARCH = 48
"""The hunt has this many starts. More find a narrower basin; each costs up to 200 evaluations."""
EVALUATIONS_PER_DRAW = 2
"""The moves may spend this much for each draw, less about what inspecting the model has cost. With
the scores, a test then costs three evaluations a draw."""
INSPECTION_EVALUATIONS = 1000
"""About what inspecting a model costs."""
INSPECTION_WITH_GAPS = 1900
"""The same, if its density has a hard bound or a jump."""
LEAST_EVALUATIONS = 700
"""A short trace still gets enough for two necks."""
LEAST_WITH_STEPS = 2100
"""If steps are needed, it gets enough for a step each way from 1,000 draws."""
MOST_EVALUATIONS = 20_000
"""No trace gets more evaluations, since they would add power where there is plenty."""


def require_search(search: int) -> None:
    """Check the ``search`` option."""
    require_count("search", search, least=0, most=100_000)


class Tally:
    """This counts the exceptions of the user's code, and words the first."""

    def __init__(self) -> None:
        self.raised = Raised()

    def __call__(self, error: Exception) -> None:
        """Count one."""
        self.raised = Raised(self.raised.points + 1, self.raised.first or _first_line(error))


def _first_line(error: BaseException) -> str:
    if isinstance(error, NKSDError):  # It only wraps what the user's gradient raised.
        error = error.__cause__ or error
    # PyTensor adds lines to the message, which a KeyError would show as one.
    text = next((arg for arg in error.args if isinstance(arg, str) and "\n" in arg), str(error))
    text = text.strip().partition("\n")[0]
    return f"{type(error).__name__}: {text}"


def posterior_of(scored: ScoredTrace, tally: Tally) -> Posterior:
    """Describe the model to the moves."""
    model = scored.model
    assert model is not None
    names = [
        v.name
        for v in model.variables
        if model.fixed.get(v.name) in MOVABLE or v.name in scored.all_defects
    ]
    stepped = _stepped(model, names)
    scoreless = np.array([scored.all_defects.get(name) in SCORELESS for name in names], dtype=bool)
    return Posterior(
        target=partial(model.evaluate_noting, note=tally),
        stepped=stepped,
        scoreless=stepped.columns[scoreless[stepped.variables]],
        natural=partial(_natural, model),
        prior=partial(_prior_points, model),
        rounds=model.rounds,
        progressbar=scored.whole.progressbar,
    )


def _stepped(model: Model, names: list[str]) -> Stepped:
    """Describe the columns of the variables that steps move, since their scores cannot."""
    spans = [np.arange(model.width)[model.columns[name]] for name in names]
    columns = np.concatenate([np.empty(0, dtype=int), *spans])
    owners = np.repeat(np.arange(len(names)), list(map(len, spans)))
    discrete = np.array([model.fixed.get(name) == DISCRETE for name in names], dtype=bool)
    ranges = [
        model.integer_range(name) if is_discrete else (-np.inf, np.inf)
        for name, is_discrete in zip(names, discrete, strict=True)
    ]
    lows, highs = np.reshape(ranges, (-1, 2))[owners].T
    # Counts along a variable's last axis may have a fixed sum. Their first column names them.
    layouts = {variable.name: variable.layout for variable in model.variables}
    last_axes = np.array([(1, *layouts[name].shape)[-1] for name in names], dtype=int)[owners]
    firsts = np.array([span[0] if len(span) else 0 for span in spans], dtype=int)[owners]
    group_starts = columns - (columns - firsts) % last_axes
    groups = np.where(discrete[owners] & (last_axes > 1), group_starts, NONE)
    return Stepped(columns, owners, discrete[owners], lows, highs, groups)


def _prior_points(model: Model, count: int, rng: np.random.Generator) -> Floats | None:
    """Draw from the prior if that can be done. It only suggests starts, so no failure is fatal."""
    try:
        return model.prior_points(count, rng)
    except Exception:
        return None


def _natural(model: Model, points: Floats) -> Floats:
    """Constrain the variables whose transform mixes their elements, as a simplex's does."""
    scored = [variable for variable in model.variables if variable.name not in model.fixed]
    parts = [points[:, model.columns[variable.name]] for variable in scored]
    if any(v.value_name != v.name for v in scored):
        constrained = model.constrain(points)
        for number, variable in enumerate(scored):
            # One that cannot be constrained is left out. The heights and the others still tell.
            values = constrained.get(variable.name, points[:, :0]).reshape(len(points), -1)
            if values.shape != parts[number].shape:
                parts[number] = values
    return np.hstack(parts)


@serial_blas
def make_moves(scored: ScoredTrace, search: int, streams: Streams) -> MoveRecord | None:
    """Give the record that is stored in `scored`; else move its draws, if it has a model."""
    if scored.moves is not None or scored.model is None:
        return scored.moves
    draws = scored.excerpt()
    stride = scored.excerpt_stride
    budget = _budget(scored)
    movable = _movable_chains(draws, scored.columns)
    divergent = np.zeros(draws.log_density.shape, dtype=bool)
    if scored.trace.divergent is not None:
        divergent = load_every(stride, scored.trace.divergent)[0] > 0
    chains = Chains(draws, divergent, movable)
    moved_draws = draws[movable]

    def move() -> tuple[MoveRecord, list[FoundMode]]:
        tally = Tally()
        record, modes = explore(posterior_of(scored, tally), chains, budget, search, streams)
        return replace(record, raised=tally.raised), modes

    inputs = [chains.draws.points, divergent, movable, budget, search, streams.entropy]
    # Densities and scores may be the sampler's own, and then do not follow from the points.
    inputs += [chains.draws.log_density, zlib.crc32(np.ascontiguousarray(chains.draws.scores).data)]
    record, modes = scored.model.remembered("moves", [*inputs, repr(scored.all_defects)], move)
    tails = tuple(_named_tail(scored, tail, moved_draws) for tail in record.tails)
    record = replace(record, modes=_named_modes(scored, modes), tails=tails)
    return _on_all_draws(record, movable, stride, scored.whole.shape[:2])


def _budget(scored: ScoredTrace) -> int:
    """Give the number of evaluations of the model that the moves may spend."""
    defects = set(scored.all_defects.values())
    spent = INSPECTION_WITH_GAPS if defects & {"hard bound", "jump"} else INSPECTION_EVALUATIONS
    has_steps = defects or len(scored.all_variables) > len(scored.variables)
    least = LEAST_WITH_STEPS if has_steps else LEAST_EVALUATIONS
    return int(np.clip(EVALUATIONS_PER_DRAW * scored.whole.size - spent, least, MOST_EVALUATIONS))


def _movable_chains(draws: Draws, selected: Ints) -> Bools:
    """Choose the chains that are finite, and in which the `selected` coordinates move.

    If none is, those in which anything moves will do, for a later choice of other coordinates.
    """
    finite = np.isfinite(draws.log_density).all(axis=1)
    for values in (draws.points, draws.scores):
        lowest = values.min(axis=(1, 2), initial=0)
        highest = values.max(axis=(1, 2), initial=0)
        finite &= (lowest > -LARGEST_VALUE) & (highest < LARGEST_VALUE)
    moving = is_moving(draws.x)
    movable = finite & moving[:, selected].all(axis=1)
    return movable if movable.any() else finite & moving.any(axis=1)


def _on_all_draws(
    record: MoveRecord, movable: Bools, stride: int, shape: tuple[int, int]
) -> MoveRecord:
    """Place what was found at the excerpt's draws among all draws."""

    def spread(values: np.ndarray, chains: Bools | slice) -> np.ndarray:
        full_shape = (*shape, *values.shape[2:])
        if values.dtype.kind == "i":
            result: np.ndarray = np.full(full_shape, NONE, np.int32)
        else:
            result = np.zeros(full_shape)
        result[chains, ::stride] = values
        return result

    if record.labels is not None:
        record = replace(record, labels=spread(record.labels, slice(None)).astype(np.int8))
    if record.local is not None:
        record = replace(record, local=LocalMoves._make(spread(x, movable) for x in record.local))
    return replace(record, left_out=np.broadcast_to(~movable[:, None], shape))


def _named_modes(scored: ScoredTrace, unnamed: list[FoundMode]) -> tuple[Mode, ...]:
    """Name each mode by two coordinates, or by as many more as it takes to differ."""
    modes: list[Mode] = []
    for number, (mode, centre, sd) in enumerate(unnamed):
        columns = list(mode.columns[:2])
        for earlier in unnamed[:number]:
            gaps = distances_apart(centre - earlier.centre, np.hypot(sd, earlier.sd))
            if gaps[columns].max() < min(MODE_SEPARATION / 2**0.5, float(gaps.max())):
                columns.append(int(gaps.argmax()))
        where = ", ".join(_place(scored, centre, sd, column) for column in columns)
        modes.append(mode._replace(where=where))
    return tuple(modes)


def _place(scored: ScoredTrace, centre: Floats, sd: Floats, column: int) -> str:
    """Give a mode's place along a coordinate, with as many digits as land within half an sd."""
    step = sd[column] / 2 * (np.arange(len(centre)) == column)
    name, (value, nearby) = in_own_terms(scored, np.array([centre, centre + step]), column)
    least = max(3, len(f"{abs(value):.0f}")) if abs(value) < HUGE else 3
    relation = "near" if sd[column] else "="
    for digits in range(least, least + 15):
        text = f"{value:z.{digits}g}"
        if abs(float(text) - value) <= abs(nearby - value):
            return f"{name} {relation} {text}"
    return f"{name} {relation} {value}"


def _named_tail(scored: ScoredTrace, tail: Tail, draws: Draws) -> Tail:
    """Give a tail its own scale, unless even a single chain leaves nothing in it worth a word."""
    reach = tail.side * float((tail.side * draws.x[:, :, tail.column]).max(axis=1).min())
    if tail.beyond(reach).estimate < LEAST_MASS / 2 and not tail.mode:
        variable, element = scored.locate_column(tail.column)
        return tail._replace(name=variable.spoken(element, beside_value=True), values=tail.cuts)
    points = np.tile(draws.points[0, 0], (len(tail.cuts), 1))
    points[:, tail.column] = tail.cuts
    name, values = in_own_terms(scored, points, tail.column)
    return tail._replace(name=name, values=values)

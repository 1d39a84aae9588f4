"""Walls: places within reach of the draws at which the density drops to zero, or to a floor.

The inspection of a model finds only those that break the Stein identity. If the density has all but
vanished before a wall, the draws are right, and yet trajectories cross it and diverge.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arviz_nksd.adapters.models.interface import Model
from arviz_nksd.adapters.models.probe import Point, Prober, Segment
from arviz_nksd.explain.excerpt import ASKED_DRAWS, Excerpt
from arviz_nksd.runtime.arrays import Floats, divide_up

HALVINGS = 20
FEWEST_CROSSINGS = 6
"""So many of the 500 segments from the draws must cross a wall. A rarer one explains nothing."""
LEAST_DROP = 10.0
"""A floor lies at least this far below the log density of the draw that it is reached from."""
INSIDE = 0.02
"""The density is examined this share of the way back from a wall to its draw."""
DEEPEST = 1e12
"""If its log has fallen by more there, it is a steep slope that overflows, and no wall."""
SMOOTH = 0.002
"""A stretch is smooth if its slopes explain all but this share of its change in log density."""
NOTABLE = 0.05
"""A share of a change in the density, or in its slope, that matters."""


class Walls(NamedTuple):
    """The crossings that were found. Each array has a row for each of them."""

    variables: tuple[str, ...] = ()
    """The variables that can cross."""
    before: Floats = np.empty((0, 0))
    beyond: Floats = np.empty((0, 0))
    """Whole points, well inside a wall and past it."""
    least_jump: float = np.inf
    """The least by which the log density drops at once. It is infinite unless there is a floor."""
    is_rounding: bool = False
    """Whether the density moves in stairs before the wall, as a number does that runs out of
    digits."""


def find_walls(excerpt: Excerpt, model: Model) -> Walls:
    """Step both ways from some draws, by the difference between two draws of one chain."""
    grid = excerpt.grid
    differences = grid - np.roll(grid, grid.shape[1] // 2, axis=1)
    stride = divide_up(grid.shape[0] * grid.shape[1], ASKED_DRAWS)
    rows = np.concatenate(grid)[::stride]
    steps = np.concatenate(differences)[::stride, : model.dim]
    is_usable = np.isfinite(rows).all(axis=1) & np.isfinite(steps).all(axis=1)
    rows = rows[is_usable]
    steps = steps[is_usable]
    if not len(rows):
        return Walls()

    fixed = rows[:, model.dim :]
    prober = Prober(model, fixed, model.epsilon)
    draws = prober.visit(list(range(len(rows))), rows[:, : model.dim])
    is_inside = np.isfinite([draw.logp for draw in draws])
    draws = [draw for draw in draws if np.isfinite(draw.logp)]
    segments = prober.suspects(draws, steps[is_inside])
    ends = [segment.far for segment in segments]
    for _ in range(HALVINGS):
        is_open = [_may_hold_a_wall(prober, segment) for segment in segments]
        ends = [end for end, kept in zip(ends, is_open, strict=True) if kept]
        segments = [segment for segment, kept in zip(segments, is_open, strict=True) if kept]
        if len(segments) < FEWEST_CROSSINGS:
            return Walls()
        segments = prober.halve(segments)

    inner = _back_from(prober, segments, INSIDE)
    crossings = [
        (segment, inside, end)
        for segment, inside, end in zip(segments, inner, ends, strict=True)
        if _is_a_wall(prober, segment, inside)
    ]
    if len(crossings) < FEWEST_CROSSINGS:
        return Walls()
    walls, insides, beyond = zip(*crossings, strict=True)
    names = {name for wall in walls[:FEWEST_CROSSINGS] for name in _crossing(prober, wall)}
    return Walls(
        variables=tuple(name for name in prober.columns if name in names),
        before=np.array([prober.whole(wall.draw) for wall in walls]),
        beyond=np.array([prober.whole(point) for point in beyond]),
        least_jump=min(map(_jump, walls)),
        is_rounding=_has_stairs(prober, walls, insides),
    )


def _jump(segment: Segment) -> float:
    return float(np.nan_to_num(segment.near.logp - segment.far.logp, nan=np.inf, posinf=np.inf))


def _slopes(segment: Segment) -> tuple[float, float]:
    """Give the slope of the log density at both ends, in the direction away from the draw."""
    direction = segment.far.position - segment.near.position
    return float(segment.near.gradient @ direction), float(segment.far.gradient @ direction)


def _may_hold_a_wall(prober: Prober, segment: Segment) -> bool:
    """Rule out a stretch that hardly falls, or that its slopes explain, as a smooth one soon is."""
    if not np.isfinite(segment.far.logp):
        return True
    is_rough = prober.unexplained(segment.near, segment.far) > SMOOTH * abs(_jump(segment))
    return is_rough and segment.draw.logp - segment.far.logp > LEAST_DROP


def _back_from(prober: Prober, segments: Sequence[Segment], share: float) -> list[Point]:
    """Go a share of the way from the near end of each segment back to its draw."""
    positions = [(1 - share) * near.position + share * draw.position for draw, near, _ in segments]
    return prober.visit([segment.draw.draw for segment in segments], np.array(positions))


def _is_a_wall(prober: Prober, segment: Segment, inside: Point) -> bool:
    """Tell a wall from an overflow, and from the end of the digits of a constrained value."""
    near, far = _slopes(segment)
    drops = _jump(segment) > LEAST_DROP + max(-near, 0)
    levels_off = near < 0 and far > near / 2 and _may_hold_a_wall(prober, segment)
    is_abrupt = segment.draw.logp - inside.logp < DEEPEST
    return bool((drops or levels_off) and is_abrupt and prober.has_digits(segment.near))


def _crossing(prober: Prober, wall: Segment) -> list[str]:
    """Name the variables that can cross a wall: by trial, or else by how its slope changes."""
    if _jump(wall) > LEAST_DROP:
        return prober.crossing(wall.near, wall.far)
    changes = abs(
        (wall.near.gradient - wall.far.gradient) * (wall.far.position - wall.near.position)
    )
    least = NOTABLE * changes.max()
    return [name for name, columns in prober.columns.items() if changes[columns].max() > least]


def _has_stairs(prober: Prober, walls: Sequence[Segment], insides: Sequence[Point]) -> bool:
    """Tell whether the density stays level over a short step, though its gradient does not."""
    further = _back_from(prober, walls, 1.01 * INSIDE)
    misses = [
        prober.unexplained(start, end) > NOTABLE * abs(end.logp - start.logp)
        for start, end in zip(insides, further, strict=True)
    ]
    return bool(np.mean(misses) > 0.5)

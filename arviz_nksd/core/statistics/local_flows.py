"""A test that needs no score: steps along single coordinates must leave the draws' means alone.

From each draw x, a step to y is tried each way along one coordinate. Barker's rule would accept it
with probability a = p(y) / (p(x) + p(y)), and it would change a test function by h = f(y) - f(x).
The step's *flow* is a h: how far it is expected to move the function. Under the posterior a step
and its reverse are equally frequent (detailed balance), so the flows of correct draws have a mean
of zero. Draws that are too low, say, show a steady flow upwards.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from arviz_nksd.core.bootstrap.blocks import Blocks
from arviz_nksd.core.bootstrap.studentised import Studentised
from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.draws.sweep import first_rows
from arviz_nksd.core.mcmc.steps import bounded
from arviz_nksd.core.record import NONE, LocalMoves
from arviz_nksd.core.statistics.interface import Alarm, Bootstrap, Resampling
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

LOCAL_MOVES = "local moves"
FEATURES = ("location", "scale", "shape", "density", "dependence", "dependence")
"""The fault that each feature shows. They are three bounded functions of the coordinate, the change
in log density, and the first function times a function of each of the step's two partners."""
LOCATION_AND_SCALE = slice(0, 2)
FIRST_DEPENDENCE = FEATURES.index("dependence")
NEARLY_AS_CLEAR = 0.6
"""A wrong location or scale is the easier to act on, so it is reported in the place of the clearest
feature if its statistic is more than this share of that one's."""


class SteppedSample(NamedTuple):
    """The coordinates that steps test, with an entry for each."""

    columns: Ints
    """The numbers of the coordinates, in rising order."""
    discrete: Bools
    variables: Ints
    """The variable of each, numbered from zero. Features are also summed over a variable."""
    moments: Moments


@dataclass(frozen=True)
class FlowStatistic:
    """The largest studentised flow, of any coordinate or of any variable."""

    moves: LocalMoves
    stepped: SteppedSample
    summer = None

    def bootstraps(self, sums: Floats, resampling: Resampling) -> list[Bootstrap]:
        """Give the one test."""
        return [_LargestFlow(self.moves, self.stepped, resampling)]


class _Steps(NamedTuple):
    """The steps along the tested coordinates, with an entry for each."""

    rows: Ints
    """The row, among the pooled draws, from which the step starts."""
    positions: Ints
    """The position of the step's coordinate in `SteppedSample.columns`."""


class _LargestFlow:
    """The test of the flows' block sums.

    They are summed for each *group*: first each coordinate alone, and then each whole variable.
    """

    name = LOCAL_MOVES
    share = 1.0

    def __init__(self, moves: LocalMoves, stepped: SteppedSample, resampling: Resampling) -> None:
        self._moves = moves
        self._stepped = stepped
        self._signs = resampling.signs
        self._features = _studentised_flows(moves, stepped, resampling.blocks)

    def replicates(self, row: slice) -> Floats:
        return self._features.largest(row, self._signs)

    def alarm(self, row: slice) -> Alarm:
        observed = self._features.observed(row).reshape(-1, len(FEATURES))
        group, feature = _feature_to_report(observed)
        positions = self._positions_in(group)
        total_flow = self._features.sums[row, group * len(FEATURES) + feature].sum()
        facts: dict[str, Any] = {"too_high": bool(total_flow < 0)}
        if FEATURES[feature] == "dependence":
            # The partners may differ between elements, so only the clearest element is reported.
            clearest = positions[observed[positions, feature].argmax()]
            positions = np.array([clearest])
            facts["partner"] = self._usual_partner(self._stepped.columns[clearest], feature)
        columns = self._stepped.columns[positions]
        return Alarm(FEATURES[feature], tuple(columns.tolist()), facts)

    def _positions_in(self, group: int) -> Ints:
        """Give the positions of a group's coordinates among those that were stepped."""
        coordinates = len(self._stepped.columns)
        if group < coordinates:
            return np.array([group])
        return np.flatnonzero(self._stepped.variables == group - coordinates)

    def _usual_partner(self, column: int, feature: int) -> int:
        """Give the coordinate that a feature of dependence most often pairs with `column`."""
        partners = self._moves.partners[self._moves.columns == column, feature - FIRST_DEPENDENCE]
        return int(np.bincount(partners[partners != NONE]).argmax())


def _feature_to_report(observed: Floats) -> tuple[int, int]:
    """Choose a group and a feature, from statistics shaped (group, feature)."""
    group, feature = divmod(int(observed.argmax()), len(FEATURES))
    is_clear = observed[group, LOCATION_AND_SCALE] > NEARLY_AS_CLEAR * observed.max()
    if is_clear.any():
        return group, int(is_clear.argmax())
    return group, feature


def _studentised_flows(moves: LocalMoves, stepped: SteppedSample, blocks: Blocks) -> Studentised:
    """Sum the flows, and their variances, over each block and group."""
    columns = moves.columns.ravel()
    rows = np.flatnonzero(np.isin(columns, stepped.columns))
    steps = _Steps(rows, positions=np.searchsorted(stepped.columns, columns[rows]))
    block_of_step = np.searchsorted(blocks.edges, rows, "right") - 1

    def sum_by_block(terms: Floats) -> Floats:
        by_coordinate = np.zeros((len(blocks.sizes), len(stepped.columns), len(FEATURES)))
        np.add.at(by_coordinate, (block_of_step, steps.positions), terms.T)
        by_variable = np.add.reduceat(by_coordinate, first_rows(stepped.variables), axis=1)
        return np.hstack([by_coordinate, by_variable]).reshape(len(blocks.sizes), -1)

    # The steps along one coordinate that fall within an autocorrelation time are dependent.
    steps_per_draw = np.bincount(steps.positions, minlength=len(stepped.columns)) / len(columns)
    times = blocks.times[blocks.chain[block_of_step]]
    repeats = np.maximum(times * steps_per_draw[steps.positions], 1)

    accepted = expit(moves.log_ratios.reshape(-1, 2)[rows])
    changes = _feature_changes(moves, stepped.moments, steps)
    flows, variances = flows_and_variances(accepted, changes, repeats)
    return Studentised(sum_by_block(flows), blocks, least_variances=sum_by_block(variances))


def flows_and_variances(
    accepted: Floats, changes: Floats, repeats: Floats
) -> tuple[Floats, Floats]:
    """Give each move's flow a h, summed over its two ways, and a term of the flows' variance.

    `accepted` is a, shaped (move, way), and `changes` is h, shaped (feature, move, way).

    The flows back from a tail or a rare value are few and large. Draws that happen to lack them
    show a steady flow outwards, whose squares are too small. By reversibility (a h)^2 has the mean
    of a h^2 / 2, to which the many steps outwards contribute. Only the difference is added to the
    squares, since the two ways partly cancel. It counts once for each of the dependent `repeats`.
    """
    flows = (accepted * changes).sum(axis=-1)
    unseen = (accepted * (0.5 - accepted) * changes**2).sum(axis=-1)
    return flows, flows**2 + repeats * unseen


def _feature_changes(moves: LocalMoves, moments: Moments, steps: _Steps) -> Floats:
    """Give the change h that each step makes in each of `FEATURES`: (feature, move, way)."""
    location, scale, shape = _coordinate_changes(moves, moments, steps)
    density = np.tanh(moves.log_ratios.reshape(-1, 2)[steps.rows] / 2)
    partner_values = moves.partner_values.reshape(-1, 2)[steps.rows]
    dependence = [location * values[:, None] for values in partner_values.T]
    return np.array([location, scale, shape, density, *dependence])


def _coordinate_changes(moves: LocalMoves, moments: Moments, steps: _Steps) -> Floats:
    """Give f(y) - f(x) for the three functions of the coordinate: (function, move, way).

    Each half of the draws is standardised by the other half, since its own moments would bias it.
    """
    halves = moments.halves()
    other_half = np.where(steps.rows < halves.split, 1, 0)
    means = halves.means[other_half, steps.positions]
    scales = halves.scales[other_half, steps.positions]
    starts = (moves.starts.ravel()[steps.rows] - means) / scales
    lengths = moves.steps.ravel()[steps.rows] / scales
    # The columns of z are the draw, the draw plus its step, and the draw less its step.
    z = starts[:, None] + np.outer(lengths, [0, 1, -1])
    values = np.array([bounded(z), bounded(z) ** 2, z * np.exp(-(z**2) / 2)])
    return values[:, :, 1:] - values[:, :, :1]

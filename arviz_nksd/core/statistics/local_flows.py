"""The flows of the steps along single coordinates, whose mean is zero for correct draws."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from arviz_nksd.core.bootstrap.wild import Studentised
from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.draws.sweep import first_rows
from arviz_nksd.core.mcmc.steps import bounded
from arviz_nksd.core.record import NONE, LocalMoves
from arviz_nksd.core.statistics.interface import Alarm, Bootstrap, Resampling
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

LOCAL_MOVES = "local moves"
FEATURES = ("location", "scale", "shape", "density", "dependence", "dependence")
"""The fault that each feature shows. They are three bounded functions of the coordinate, the change
in log density, and the first function times one of each of two other coordinates."""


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
        return [_Largest(self.moves, self.stepped, resampling)]


class _Largest:
    name, share = LOCAL_MOVES, 1.0

    def __init__(self, moves: LocalMoves, stepped: SteppedSample, resampling: Resampling) -> None:
        self._moves, self._stepped = moves, stepped
        self._signs, blocks = resampling.signs, resampling.blocks
        rows = np.flatnonzero(np.isin(moves.columns.ravel(), stepped.columns))
        place = np.searchsorted(stepped.columns, moves.columns.ravel()[rows])
        block = np.searchsorted(blocks.edges, rows, "right") - 1
        log_ratios = moves.log_ratios.reshape(-1, 2)[rows]
        accepted, changes = expit(log_ratios), _changes(moves, stepped.moments, rows, place)
        with_partners = changes[0] * moves.partner_values.reshape(-1, 2)[rows].T[:, :, None]
        changes = np.concatenate([changes, np.tanh(log_ratios / 2)[None], with_partners])

        def by_block(terms: Floats) -> Floats:
            single = np.zeros((len(blocks.sizes), len(stepped.columns), len(FEATURES)))
            np.add.at(single, (block, place), terms.T)
            joint = np.add.reduceat(single, first_rows(stepped.variables), axis=1)
            return np.hstack([single, joint]).reshape(len(single), -1)

        moved = np.bincount(place, minlength=len(stepped.columns))[place] / moves.columns.size
        repeats = np.maximum(blocks.times[blocks.chain[block]] * moved, 1)
        flows, variances = flows_and_variances(accepted, changes, repeats)
        self._features = Studentised(by_block(flows), blocks, least=by_block(variances))

    def replicates(self, row: slice) -> Floats:
        return self._features.largest(row, self._signs)

    def alarm(self, row: slice) -> Alarm:
        stepped, observed = self._stepped, self._features.observed(row).reshape(-1, len(FEATURES))
        place, feature = map(int, np.unravel_index(observed.argmax(), observed.shape))
        # Location and scale are the easier to act on, so they speak if they are nearly as clear.
        clear = observed[place, :2] > 0.6 * observed.max()
        feature = int(clear.argmax()) if clear.any() else feature
        flow = self._features.sums[row, place * len(FEATURES) + feature].sum()
        in_variable = stepped.variables == place - len(stepped.columns)
        columns = stepped.columns[in_variable] if in_variable.any() else stepped.columns[[place]]
        facts: dict[str, Any] = {"too_high": bool(flow < 0)}
        if FEATURES[feature] == "dependence":
            # The partners may differ between elements, so the clearest element speaks.
            places = np.flatnonzero(np.isin(stepped.columns, columns))
            columns = stepped.columns[places[[observed[places, feature].argmax()]]]
            moved = self._moves.columns == columns[0]
            partners = self._moves.partners[moved, feature - len(FEATURES)]
            facts["partner"] = int(np.bincount(partners[partners != NONE]).argmax())
        return Alarm(FEATURES[feature], tuple(columns.tolist()), facts)


def flows_and_variances(
    accepted: Floats, changes: Floats, repeats: Floats
) -> tuple[Floats, Floats]:
    """Give each move's flow a h, summed over its two ways, and a term of the flows' variance.

    The flows back from a tail or a rare value are few and large. Draws that happen to lack them
    show a steady flow outwards, whose squares are too small. By reversibility (a h)^2 has the mean
    of a h^2 / 2, to which the many steps outwards contribute. Only the difference is added to the
    squares, since the two ways partly cancel. It counts once for each of the dependent `repeats`.
    """
    flows = (accepted * changes).sum(axis=-1)
    unseen = (accepted * (0.5 - accepted) * changes**2).sum(axis=-1)
    return flows, flows**2 + repeats * unseen


def _changes(moves: LocalMoves, moments: Moments, rows: Ints, place: Ints) -> Floats:
    """Give f(y) - f(x), standardised by the other half of the draws: (feature, move, way)."""
    split, means, scales = moments.halves()
    other = (rows < split).astype(int)
    starts = (moves.starts.ravel()[rows] - means[other, place]) / scales[other, place]
    steps = moves.steps.ravel()[rows] / scales[other, place]
    z = starts[:, None] + np.outer(steps, [0, 1, -1])
    values = np.array([bounded(z), bounded(z) ** 2, z * np.exp(-(z**2) / 2)])
    return values[:, :, 1:] - values[:, :, :1]

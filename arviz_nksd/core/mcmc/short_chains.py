"""Short exact chains from the draws, whose later states stand for the posterior.

The idea is that of Wang, Kasprzak and Huggins (2023), "A Targeted Accuracy Diagnostic for
Variational Approximations". Here the chains go on until they have forgotten their start.

There are three proposals: Hamiltonian, along a neck, and along a single coordinate. Each is
corrected by the one Metropolis step, so poor tuning or a wrong gradient costs only speed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from arviz_nksd.core.draws.columns import or_one
from arviz_nksd.core.draws.sample import Draws
from arviz_nksd.core.funnels.fitting import fit_straightening
from arviz_nksd.core.funnels.necks import find_necks
from arviz_nksd.core.funnels.straightening import Straightening
from arviz_nksd.core.mcmc.hamiltonian import Hamiltonian
from arviz_nksd.core.mcmc.metropolis import along_coordinate, along_neck, metropolis
from arviz_nksd.core.mcmc.posterior import Counted, Posterior
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.progress import progress

CHAINS = 48
"""The number of exact chains. More would steady the errors, and leave each less time to settle."""
BUDGET = 200_000
BUDGET_ELEMENTS = 400_000_000
"""The chains stop after this many evaluations, or evaluations times coordinates. `BUDGET` is about
what NUTS spends on 4x1000 draws of a model of middling difficulty."""
PRECISION = 0.035
"""The standard error aimed at, in posterior sd. Halving it takes four times as long."""
PATIENCE = 80_000
"""After this many evaluations, settled chains stop short of the default `PRECISION`. A heavy tail
can keep them from it for longer than sampling would take."""
LEAST_EFFECTIVE_MOVES = 4
"""A chain has forgotten its start once its later half is worth this many independent moves."""
DRIFT_ERRORS = 4.5
LEAST_DRIFT = 0.05
"""A drift counts if it is this many standard errors, and this many sd."""
FIRST_ROUND = 4
"""The fewest moves in a round. The chains are retuned and judged after each round."""
GROWTH = 0.25
"""Each round adds this share to the moves that have been made."""
LEAST_MOVES = 24
"""The chains make this many moves before they are judged, even if that exceeds the budget."""
MOST_STORED = 2**24
"""The most numbers in the stored states. Beyond it they are thinned, which costs some precision."""
MOST_FIXED_STEPS = 32
"""The most discrete steps after each move. More would mix many discrete values sooner, and leave
fewer moves."""
DISCRETE_MOVES = 800
"""The moves of each chain if no variable is continuous. More would let a larger model settle."""
MOST_NECKS = 2
"""The most necks that the chains step along. More would help a horseshoe, at a fit each round."""
GUIDE_DRAWS = 1024
"""The most draws to which the metric is fitted. More would improve it a little, and take longer."""


@dataclass(frozen=True)
class Reference:
    """Values at the states of independent chains, shaped (move, chain, column)."""

    values: Floats

    @cached_property
    def mean(self) -> Floats:
        """The mean of each column."""
        return self.values.mean(axis=(0, 1))

    @cached_property
    def sd(self) -> Floats:
        """The standard deviation of each column."""
        return self.values.std(axis=(0, 1))

    @cached_property
    def _thirds(self) -> Floats:
        """The means of z and z^2 / 2 in each third of the moves: (moment, third, chain, column)."""
        z = (self.values - self.mean) / or_one(self.sd)
        thirds = np.array_split(z, min(3, len(z)))
        means = [third.mean(axis=0) for third in thirds]
        half_squares = [(third**2).mean(axis=0) / 2 for third in thirds]
        return np.array([means, half_squares])

    @cached_property
    def errors(self) -> Floats:
        """The standard errors of the mean, in sd, and of the log of the sd: (2, column)."""
        return _standard_error(self._thirds.mean(axis=1))

    @cached_property
    def settled(self) -> bool:
        """Whether every column has forgotten its start, and has stopped drifting."""
        forgot = self.errors[0] ** 2 * self.values.shape[1] * LEAST_EFFECTIVE_MOVES <= 1
        change = self._thirds[:, -1] - self._thirds[:, 0]
        drift = abs(change.mean(axis=1))
        drifting = (drift > DRIFT_ERRORS * _standard_error(change)) & (drift > LEAST_DRIFT)
        return bool(forgot.all() and not drifting.any())


def _standard_error(by_chain: Floats) -> Floats:
    return by_chain.std(axis=-2, ddof=1) / by_chain.shape[-2] ** 0.5


class ShortChains:
    """Exact chains from a random few of `draws`, which are flat."""

    def __init__(
        self, posterior: Posterior, draws: Draws, rng: np.random.Generator, progressbar: bool
    ) -> None:
        target, draws = posterior.with_approximate_scores(draws)
        self._target = Counted(target)
        self._rounds = posterior.rounds
        self._rng = rng
        self._progressbar = progressbar
        order = rng.permutation(len(draws))
        self._now = draws[np.resize(order, CHAINS)]
        guide = draws[order[:GUIDE_DRAWS]]
        continuous = posterior.stepped.columns < draws.dim
        self._hamiltonian = Hamiltonian(self._target, guide, smooth=not continuous.any())
        self._fixed = posterior.stepped.take(~continuous)
        self._fixed_sd = guide.points[:, self._fixed.columns].std(axis=0)
        self._necks: list[Straightening] = []
        self._budget = min(BUDGET, BUDGET_ELEMENTS // draws.points.shape[1])
        self._moves = 0
        self._stride = 1
        self._states: dict[int, Draws] = {}
        """The later half of the states, by the number of their move, thinned by `_stride`."""

    @property
    def evaluations(self) -> int:
        """The number of points at which the density has been evaluated so far."""
        return self._target.evaluations

    @property
    def spent(self) -> bool:
        """Whether the budget is at its end."""
        return self.evaluations >= self._budget or self._target.rounds >= self._rounds

    @property
    def points(self) -> Floats:
        """The later half of the states, shaped (move, chain, coordinate)."""
        return np.array([state.points for state in self._states.values()])

    def run(self, precision: float | None = None) -> Reference:
        """Go on until the chains have settled and reach `precision`, or the budget ends."""
        percent_shown = 0
        with progress("Exact chains", 100, self._progressbar) as advance:
            while True:
                if self._moves >= LEAST_MOVES:
                    reference = Reference(self.points[:, :, : self._now.dim])
                    precise = reference.errors.max() <= (precision or PRECISION)
                    out_of_patience = precision is None and self.evaluations >= PATIENCE
                    if (reference.settled and (precise or out_of_patience)) or self.spent:
                        return reference
                self._round()
                while percent_shown < min(100 * self.evaluations // self._budget, 99):
                    percent_shown += 1
                    advance()

    def _round(self) -> None:
        """Retune, make a round of moves, and drop the states that are too early to count."""
        if self._moves:
            self._retune()
        for _ in range(max(FIRST_ROUND, int(GROWTH * self._moves))):
            if self._moves >= LEAST_MOVES and self.spent:
                break
            self._move()
            self._moves += 1
            self._states[self._moves] = self._now
        half = self._moves // 2
        if half * self._now.points.size > MOST_STORED * self._stride:
            self._stride *= 2
        self._states = {
            move: state
            for move, state in self._states.items()
            if move > half and (move % self._stride == 0 or move == self._moves)
        }

    def _retune(self) -> None:
        """Fit the Hamiltonian moves, and the steps along necks, to the recent states."""
        recent = self._recent()
        self._hamiltonian.retune(recent)
        flat = recent.flat()
        necks = find_necks(flat.x, flat.scores)[:MOST_NECKS]
        fits = [fit_straightening(flat.x, flat.scores, neck) for neck in necks]
        self._necks = [fit for fit in fits if fit is not None]

    def _move(self) -> None:
        """Make a Hamiltonian move, and the steps that it cannot: down necks, and discrete ones."""
        target = self._target
        rng = self._rng
        now = self._hamiltonian.move(self._now, rng)
        for neck in self._necks:
            now, _ = metropolis(now, along_neck(target, now, neck, rng), rng)
        for _ in range(min(2 * len(self._fixed.columns), MOST_FIXED_STEPS)):
            proposal = along_coordinate(target, now, self._fixed, self._fixed_sd, rng)
            now, _ = metropolis(now, proposal, rng)
        self._now = now

    def _recent(self) -> Draws:
        """Give about `GUIDE_DRAWS` of the stored states, the last first: (move, chain, ...)."""
        stride = max(len(self._states) * CHAINS // GUIDE_DRAWS, 1)
        states = list(self._states.values())[::-stride]
        return Draws(
            points=np.array([state.points for state in states]),
            log_density=np.array([state.log_density for state in states]),
            scores=np.array([state.scores for state in states]),
        )


def discrete_chains(posterior: Posterior, draws: Draws, rng: np.random.Generator) -> Floats:
    """Run exact chains for a model with no continuous variable: (move, chain, coordinate)."""
    now = draws[rng.integers(len(draws), size=CHAINS)]
    stepped = posterior.stepped
    states = []
    sd = draws.points[:, stepped.columns].std(axis=0)
    for _ in range(DISCRETE_MOVES):
        now, _ = metropolis(now, along_coordinate(posterior.target, now, stepped, sd, rng), rng)
        states.append(now.points)
    return np.array(states[DISCRETE_MOVES // 2 :])

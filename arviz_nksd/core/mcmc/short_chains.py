"""Short exact chains from the draws, whose later states stand for the posterior.

The idea is that of Wang, Kasprzak and Huggins (2023), "A Targeted Accuracy Diagnostic for
Variational Approximations". Here the chains go on until they have forgotten their start.

Hamiltonian moves follow Neal (2011), "MCMC using Hamiltonian dynamics". Each of the three
proposals is corrected by the one Metropolis step, so poor tuning or a wrong gradient costs only
speed.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.columns import or_one
from arviz_nksd.core.draws.sample import Draws, Target
from arviz_nksd.core.funnels.necks import find_necks
from arviz_nksd.core.funnels.straightening import Straightening, fit_straightening
from arviz_nksd.core.mcmc.normal import fit_normal, widest_directions
from arviz_nksd.core.mcmc.posterior import Counted, Posterior
from arviz_nksd.core.mcmc.steps import Stepped, random_steps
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
DRIFT_ERRORS, LEAST_DRIFT = 4.5, 0.05
"""A drift counts if it is this many standard errors, and this many sd."""
FIRST_ROUND, LEAST_MOVES, GROWTH = 4, 24, 0.25
"""The chains are retuned and judged after each round, which adds this share to their moves."""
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
        parts = np.array_split(z, min(3, len(z)))
        return np.array([[(p**k).mean(axis=0) / k for p in parts] for k in (1, 2)])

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
        target, draws = posterior.with_stand_in_scores(draws)
        self._target, self._rounds = Counted(target), posterior.rounds
        self._rng, self._progressbar, order = rng, progressbar, rng.permutation(len(draws))
        self._now, guide = draws[np.resize(order, CHAINS)], draws[order[:GUIDE_DRAWS]]
        continuous = posterior.stepped.columns < draws.dim
        self._hamiltonian = Hamiltonian(self._target, guide, smooth=not continuous.any())
        self._fixed = posterior.stepped.take(~continuous)
        self._fixed_sd = guide.points[:, self._fixed.columns].std(axis=0)
        self._necks: list[Straightening] = []
        self._budget = min(BUDGET, BUDGET_ELEMENTS // draws.points.shape[1])
        self._moves, self._stride, self._states = 0, 1, dict[int, Draws]()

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
        shown = 0
        with progress("Exact chains", 100, self._progressbar) as advance:
            while True:
                if self._moves >= LEAST_MOVES:
                    found = Reference(self.points[:, :, : self._now.dim])
                    precise = found.errors.max() <= (precision or PRECISION)
                    tired = precision is None and self.evaluations >= PATIENCE
                    if (found.settled and (precise or tired)) or self.spent:
                        return found
                self._round()
                while shown < min(100 * self.evaluations // self._budget, 99):
                    shown += 1
                    advance()

    def _round(self) -> None:
        if self._moves:
            recent = self._recent()
            self._hamiltonian.retune(recent)
            x, scores = recent.flat().x, recent.flat().scores
            necks = find_necks(x, scores)[:MOST_NECKS]
            self._necks = [fit for neck in necks if (fit := fit_straightening(x, scores, neck))]
        for _ in range(max(FIRST_ROUND, int(GROWTH * self._moves))):
            if self._moves >= LEAST_MOVES and self.spent:
                break
            self._move()
            self._moves += 1
            self._states[self._moves] = self._now
        if self._moves // 2 * self._now.points.size > MOST_STORED * self._stride:
            self._stride *= 2
        self._states = {
            move: state
            for move, state in self._states.items()
            if move > self._moves // 2 and (move % self._stride == 0 or move == self._moves)
        }

    def _move(self) -> None:
        """Make a Hamiltonian move, and the steps that it cannot: down necks, and discrete ones."""
        target, rng = self._target, self._rng
        now = self._hamiltonian.move(self._now, rng)
        for neck in self._necks:
            now, _ = metropolis(now, along_neck(target, now, neck, rng), rng)
        for _ in range(min(2 * len(self._fixed.columns), MOST_FIXED_STEPS)):
            proposal = along_coordinate(target, now, self._fixed, self._fixed_sd, rng)
            now, _ = metropolis(now, proposal, rng)
        self._now = now

    def _recent(self) -> Draws:
        states = list(self._states.values())
        states = states[:: -max(len(states) * CHAINS // GUIDE_DRAWS, 1)]
        return Draws(
            points=np.array([state.points for state in states]),
            log_density=np.array([state.log_density for state in states]),
            scores=np.array([state.scores for state in states]),
        )


def discrete_chains(posterior: Posterior, draws: Draws, rng: np.random.Generator) -> Floats:
    """Run exact chains for a model with no continuous variable: (move, chain, coordinate)."""
    now, stepped, states = draws[rng.integers(len(draws), size=CHAINS)], posterior.stepped, []
    sd = draws.points[:, stepped.columns].std(axis=0)
    for _ in range(DISCRETE_MOVES):
        now, _ = metropolis(now, along_coordinate(posterior.target, now, stepped, sd, rng), rng)
        states.append(now.points)
    return np.array(states[DISCRETE_MOVES // 2 :])


ACCEPTANCE = 0.8
"""The acceptance rate aimed at. A higher one reaches narrower regions, in more steps."""
STEP_RANGE = 3.0
"""Each chain's step is drawn afresh from a range this wide, so that one that is stuck gets free."""
MOST_LEAPS = 48
"""The most leapfrog steps in a move. More would suit a badly scaled model, but allow few moves."""
MOST_LEAPS_IF_ROUGH, ACCEPTANCE_IF_ROUGH = 3, 0.6
"""These replace the settings above for a density with a bound, a jump or a stand-in gradient. Those
reject a move however finely it is integrated, so more leaps would be wasted."""
LEAST_STRETCH = 1.25
"""Correlations that change a direction's length by less are not worth their noise."""


class Proposal(NamedTuple):
    """A new state for each chain."""

    states: Draws
    log_factor: Floats
    """What the Metropolis ratio has beside the densities: a Jacobian, or a kinetic energy."""


def metropolis(now: Draws, proposal: Proposal, rng: np.random.Generator) -> tuple[Draws, Floats]:
    """Give each chain's next state, and the chance with which its proposal was accepted."""
    states, log_factor = proposal
    possible = np.isfinite(states.log_density) & np.isfinite(states.scores).all(axis=1)
    with np.errstate(all="ignore"):
        chance = np.exp(np.minimum(states.log_density - now.log_density + log_factor, 0))
    chance = np.where(possible, np.nan_to_num(chance), 0)
    return now.replaced(states, rng.random(len(now)) < chance), chance


def along_neck(
    target: Target, now: Draws, neck: Straightening, rng: np.random.Generator
) -> Proposal:
    """Propose a step up or down a funnel that keeps the straightened coordinates as they are."""
    steps = 2 * neck.scale[neck.column] * rng.standard_normal(len(now))
    with np.errstate(all="ignore"):
        points, log_jacobian = neck.carry(now.points, now.points[:, neck.column] + steps)
    return _evaluated(target, now, points, log_jacobian)


def along_coordinate(
    target: Target, now: Draws, stepped: Stepped, sd: Floats, rng: np.random.Generator
) -> Proposal:
    """Propose a step of one of the `stepped` coordinates, whose values have this `sd`."""
    rows, chosen = np.arange(len(now)), rng.integers(len(stepped.columns), size=len(now))
    points, columns = now.points.copy(), stepped.columns[chosen]
    signs = rng.choice([-1, 1], len(now))
    points[rows, columns] += signs * random_steps(stepped, chosen, sd[chosen], rng)
    possible = stepped.allows(chosen, points[rows, columns])
    return _evaluated(target, now, points, np.where(possible, 0, -np.inf))


def _evaluated(target: Target, now: Draws, points: Floats, log_factor: Floats) -> Proposal:
    """Ask the model about the points that are possible. The others are sure to be rejected."""
    possible = np.isfinite(log_factor) & np.isfinite(points).all(axis=1)
    points = np.where(possible[:, None], points, now.points)
    return Proposal(Draws(points, *target(points)), np.where(possible, log_factor, -np.inf))


class Hamiltonian:
    """Hamiltonian moves of many chains, which share their tuning. It starts from `guide`."""

    def __init__(self, target: Target, guide: Draws, smooth: bool) -> None:
        self._target = target
        self._step, self._duration = guide.dim**-0.25, math.pi / 2
        self._metric = fit_normal(guide.x, guide.scores, LEAST_STRETCH)
        self._most_leaps = MOST_LEAPS if smooth else MOST_LEAPS_IF_ROUGH
        self._acceptance = ACCEPTANCE if smooth else ACCEPTANCE_IF_ROUGH

    def retune(self, recent: Draws) -> None:
        """Fit the metric and the length of a move to recent states, shaped (move, chain, ...)."""
        flat = recent.flat()
        self._metric = fit_normal(flat.x, flat.scores, LEAST_STRETCH)
        z = self._metric.whiten(recent.x)
        z -= z.mean(axis=(0, 1))
        # Among many directions some look wide by chance, so other chains measure the widest.
        found_on, measured_on = (z[:, half::2].reshape(-1, flat.dim) for half in (0, 1))
        widest = (measured_on @ widest_directions(found_on, count=1, rounds=10)).std()
        self._duration = math.pi / 2 * max(float(widest), 1.0)

    def move(self, now: Draws, rng: np.random.Generator) -> Draws:
        """Move every chain once, and adapt the step to the share that was accepted."""
        steps = self._step * STEP_RANGE ** rng.uniform(-0.5, 0.5, (len(now), 1))
        usual_leaps = min(self._duration / self._step, self._most_leaps)
        leaps = math.ceil(usual_leaps * rng.uniform(0.5, 1.5))
        with np.errstate(all="ignore"):
            proposal = self._integrate(now, rng.standard_normal(now.scores.shape), steps, leaps)
        following, chance = metropolis(now, proposal, rng)
        self._step *= math.exp(1.5 * (chance.mean() - self._acceptance))
        return following

    def _integrate(self, now: Draws, start: Floats, steps: Floats, leaps: int) -> Proposal:
        """Take leapfrog steps. A chain that leaves the support stays there, and is rejected."""
        points, log_density, scores = now.points.copy(), now.log_density.copy(), now.scores.copy()
        metric, alive = self._metric, np.ones(len(now), dtype=bool)
        momentum = start + steps / 2 * metric.whiten_scores(scores)
        for leap in range(leaps):
            points[:, : now.dim] += steps * metric.colour_steps(momentum)
            alive &= np.isfinite(points.sum(axis=1))
            log_density[alive], scores[alive] = self._target(points[alive])
            alive &= np.isfinite(log_density)
            momentum += steps / (2 if leap == leaps - 1 else 1) * metric.whiten_scores(scores)
        states = Draws(points, np.where(alive, log_density, -np.inf), scores)
        return Proposal(states, ((start**2).sum(axis=1) - (momentum**2).sum(axis=1)) / 2)

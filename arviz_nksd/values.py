"""What gathering gives: numbers, or why there are none. All that judging may know is here.

A row is one chain or the pooled draws, and is known by its label.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from arviz_nksd.adapters.traces.kinds import DrawKind
from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.causes.cause import POOLED, Facts, Finding
from arviz_nksd.causes.changes import Change, Reparametrize
from arviz_nksd.core.draws.tails import UNTESTABLE_K
from arviz_nksd.core.estimates.errors import Estimates, error_size
from arviz_nksd.core.estimates.regression import Regression
from arviz_nksd.core.record import (
    EVERYTHING,
    LEAST_MASS,
    NOTHING_RAISED,
    Interval,
    MoveRecord,
    Raised,
    Tail,
)
from arviz_nksd.core.statistics.mode_weights import MODE_WEIGHTS, SHARE_TOLERANCE
from arviz_nksd.core.statistics.unvisited_tail import TAIL
from arviz_nksd.runtime.arrays import Floats, Ints

__all__ = [
    "LEAST_MASS",
    "MODE_WEIGHTS",
    "POOLED",
    "SHARE_TOLERANCE",
    "TAIL",
    "UNTESTABLE_K",
    "error_size",
]

USUAL_RHAT = 1.01
"""The limit of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021)."""
USUAL_ESS = 400
"""Their limit on the bulk and the tail ESS."""
ACCURACY_LEVEL = 0.05
"""The share of runs in which the bounds of an `Accuracy` may be exceeded."""


class Stall(NamedTuple):
    """A chain's longest stretch without a move."""

    excess: float
    """Its length over that of the longest run to be expected."""
    finding: Finding


@dataclass(frozen=True)
class Variables:
    """By what means the selected variables were tested."""

    by_scores: int = 0
    """The number of coordinates that their scores tested."""
    by_steps: tuple[str, ...] = ()
    not_tested: Mapping[str, str] = field(default_factory=dict)
    """The variables on which the test has little or no power, and why."""
    defects: tuple[Finding, ...] = ()
    """The defects of the density along variables that steps could not test either."""
    unselected: int = 0
    """The number of coordinates that the user left out."""
    slowest: int = 0
    """The coordinate under test that mixes worst."""


class LowPower(NamedTuple):
    """The parameters of a row that have too few effective draws to be judged."""

    typical_size: float
    """The median effective size of all its parameters."""
    finding: Finding


@dataclass(frozen=True)
class RowTest:
    """The Stein test of one row. A number that cannot be trusted is NaN."""

    fired: Mapping[str, str] = field(default_factory=dict)
    """The statistics that reject the row, the strongest first, and the kind of fault of each."""
    too_few_blocks: Finding | None = None
    low_power: LowPower | None = None
    can_lean: bool = False
    """Whether this chain may take the verdict of the pooled draws, if too short for its own."""
    strays: tuple[Finding, ...] = ()
    """What comparing the row's chains with all the others has found."""
    p_value: float = np.nan
    p_adjusted: float = np.nan
    ksd: float = np.nan
    ksd_threshold: float = np.nan
    statistic: Floats | None = None
    """The combined statistic and then its replicates, on a scale close to -log p."""

    @property
    def mismatch(self) -> dict[str, str]:
        """The statistics in `fired` that test the draws where they are."""
        return {name: kind for name, kind in self.fired.items() if name not in (MODE_WEIGHTS, TAIL)}


@dataclass(frozen=True)
class SteinTest:
    """The test of each chain that has no fault, and of those chains together."""

    alpha: float
    rows: Mapping[str, RowTest] = field(default_factory=dict)
    invalid: tuple[Finding, ...] = ()
    """What keeps any p-value for these draws from being trusted."""
    heavy_tails: Finding | None = None
    dependence: Finding | None = None
    critical_value: float = np.nan
    """The statistic beyond which a row is rejected."""


class ModeMass(NamedTuple):
    """A mode, together with any mirror images that are weighed with it."""

    places: tuple[str, ...]
    """Where each image is, in the model's own variables. The first names them all."""
    mass: Interval
    """Its share of all the mass that was found, without its unvisited tails."""
    shares: Mapping[str, float]
    """Its share of each tested row's draws."""
    expected: Interval | None = None
    """Its share among the modes that have draws; None if it has none."""
    switches: int = 0
    tested: bool = True
    """False if a stored hunt found it, and no hunt was asked for."""
    members: tuple[int, ...] = ()
    """The numbers of its images in the record of the moves."""
    found_by: tuple[str, ...] = ()
    share: float = 0.0
    """The chains that have draws in it, and its share of all draws. Broken chains count here."""
    variables: tuple[str, ...] = ()
    """The variables that best tell it from the other modes."""


class TailMass(NamedTuple):
    """What lies beyond the last draw, on one side of a parameter."""

    parameter: str
    side: str
    value: float
    mass: Interval
    """Its share of all the mass that was found."""
    elements: int = 1
    """If more than one, the mass is where any of them is beyond its own last draw, and `value` and
    `curve` are those of the one with the most."""
    divergence_rank: float = 0.0
    """The mean rank of the divergent draws, from 0 at the far side to 1 at this one."""
    curve: Tail | None = None
    edge: float = np.nan
    """The last draw, on the scale of `curve`."""
    variables: tuple[str, ...] = ()


@dataclass(frozen=True)
class Regions:
    """Where the posterior's mass is."""

    modes: tuple[ModeMass, ...] = ()
    """Empty if there is one, or if no coordinate under test tells them apart."""
    tails: tuple[TailMass, ...] = ()
    """The worst comes first."""
    visited_mass: Interval = EVERYTHING
    """If there are no `modes`, all but the unvisited tails."""
    gaps: tuple[Finding, ...] = ()
    """What could not be looked for, or not in full."""
    left_out: tuple[str, ...] = ()
    """The chains that could not be moved, though they have no fault."""
    record: MoveRecord = field(default_factory=MoveRecord)
    """What all this was read from, for all chains."""

    @property
    def main_mode(self) -> ModeMass | None:
        """The one of several modes that certainly holds nearly all their mass, if any does."""
        if not self.modes:
            return None
        *others, heaviest = sorted(self.modes, key=lambda mode: mode.mass.estimate)
        is_main = others and sum(mode.mass.high for mode in others) < LEAST_MASS
        return heaviest if is_main else None


class RowErrors(NamedTuple):
    """The errors of the parameters in one row."""

    estimates: Estimates
    doubts: list[tuple[Finding, ...]]
    """For each coordinate, why its figures may be far off; empty if they are not."""


@dataclass(frozen=True)
class Errors:
    """How far off the draws are."""

    mismatches: Mapping[str, Facts] = field(default_factory=dict)
    """What is wrong with each row that has a mismatch."""
    rows: Mapping[str, RowErrors] = field(default_factory=dict)
    labels: Sequence[str] = ()
    """The index of a table of all errors."""
    names: Mapping[str, str] = field(default_factory=dict)
    """How to print those labels, and the variables in them, that sentences spell otherwise."""
    exact_states: Floats | None = None
    """The states of any exact chains, shaped (move, chain, coordinate)."""
    settled: bool = True
    """Whether those chains have forgotten their start."""
    regression: Regression | None = None
    regressed: Ints | None = None
    """The coordinates that `regression` takes in."""


class Tolerance(NamedTuple):
    """The largest acceptable error of a mean, in posterior sd, and of an sd ratio."""

    mean: float
    sd: float


class ErrorBounds(NamedTuple):
    """The most by which any mean and any sd ratio may be off, and whose they are."""

    mean: float
    mean_parameter: str
    sd: float
    sd_parameter: str

    def within(self, tolerance: Tolerance) -> bool:
        """Tell whether both are acceptable."""
        return self.mean <= tolerance.mean and self.sd <= tolerance.sd


class Accuracy(NamedTuple):
    """The most by which draws that only have divergences may be off."""

    mean: float
    """The error of any mean, in posterior sd."""
    sd: float
    """The relative error of any sd."""
    mass: float
    """The mass beyond the last draw, in any neck that was measured."""
    coordinates: int


class Nesting(NamedTuple):
    """The superchains of a nested R-hat."""

    superchains: int
    chains_in_each: int
    are_given: bool
    """If not, they are arbitrary groups."""
    by_chance: float
    """The value that stationary chains can reach, since each superchain has only so many draws."""


class Weights(NamedTuple):
    """What importance weights leave of the draws."""

    effective_size: float
    pareto_k: float
    """NaN if there are too few weights, or too many ties, to fit it."""
    used: int
    total: int
    largest: float = 0.0
    """The largest weight's share of their sum."""
    nested_runs: int = 0
    """The number of runs, if the weights are those of nested sampling."""


class Extreme(NamedTuple):
    """The worst R-hat or ESS, and where it is. NaN if there is none."""

    value: float
    parameter: str
    unknown: str | None = None
    """The first element for which the statistic cannot be computed."""
    nesting: Nesting | None = None
    by_chance: float = 1.0
    """The plain R-hat that independent draws of this shape can reach in their worst element."""
    variables: tuple[str, ...] = ()
    if_stationary: float = 1.0
    """The plain R-hat that stationary chains can reach, given this element's autocorrelation and
    the number of elements. It is measured only if the value is above the limit that was asked."""
    failing: Mapping[str, float] = {}
    """The worst value of each variable that fails the limit, the worst first."""
    failing_limits: Mapping[str, float] = {}
    """For R-hat, the limit of each element whose value is in `failing`."""
    ess_shortfall: float = 1.0
    """The factor by which this element's ESS must grow before its R-hat may be put down to chance.
    Without that condition, slow chains would earn themselves a looser limit."""

    def limit(self, asked: float) -> float:
        """Raise a limit on R-hat to what chance explains, but not a strict one on plain R-hat."""
        if self.nesting:
            return max(asked, self.nesting.by_chance)
        if asked < USUAL_RHAT or self.ess_shortfall > 1:
            return asked
        return max(asked, self.if_stationary)


class SamplerSigns(NamedTuple):
    """What NUTS recorded of its own trouble. None stands for what it did not record."""

    transitions: int
    at_largest_depth: int | None = None
    bfmi: Mapping[str, float] | None = None
    """The E-BFMI of each chain."""


@dataclass(frozen=True)
class Geometry:
    """What would make the posterior easier for NUTS."""

    changes: tuple[Change, ...] = ()
    """They come in the order to make them."""
    gaps: tuple[Finding, ...] = ()
    """What was not examined."""
    examined: bool = True
    """False if nothing was examined."""


@dataclass(frozen=True)
class Evidence:
    """All that is known of a trace. None stands for what was not asked for, or has no subject."""

    chains: tuple[str, ...]
    faults: Mapping[str, Finding] = field(default_factory=dict)
    """The fault of each chain that was set aside before any test."""
    caveats: tuple[Finding, ...] = ()
    """What the user should know of the trace or the model, whatever is found."""
    short_chains: tuple[str, ...] = ()
    """The chains that the only one of `chains` stands for, if they are joined."""
    kind: DrawKind = DrawKind.LONG_CHAINS
    weights: Weights | None = None
    run: Run = field(default_factory=Run)
    """The sampler's settings. They bear on the diagnosis and the advice, and on no verdict."""
    stalls: Mapping[str, Stall] = field(default_factory=dict)
    has_stray: bool = False
    """Whether some chain is unlike the others, for whatever reason."""
    variables: Variables = field(default_factory=Variables)
    stein: SteinTest | None = None
    regions: Regions | Finding | None = None
    raised: Raised = NOTHING_RAISED
    errors: Errors = field(default_factory=Errors)
    bounds: ErrorBounds | Finding | None = None
    r_hat: Extreme | None = None
    ess: Extreme | None = None
    divergences: int | Finding | None = None
    accuracy: Accuracy | None = None
    """It is measured only if there are divergences, and the necks could be looked for."""
    signs: SamplerSigns | None = None
    geometry: Geometry | None = None
    rewriting: Reparametrize | None = None
    """What `reparametrize` would change, if it was asked and would change anything."""
    length: int = 0
    """The number of draws in each chain."""

    @property
    def rows(self) -> tuple[str, ...]:
        """The labels of all rows."""
        return (*self.chains, POOLED)

    @property
    def total_draws(self) -> int:
        """The number of draws in all chains."""
        return self.length * len(self.short_chains or self.chains)

    @property
    def divergence_count(self) -> int:
        """The number of divergences that are known of."""
        return self.divergences if isinstance(self.divergences, int) else 0

    @property
    def modes(self) -> tuple[ModeMass, ...]:
        """The modes that were found; empty if there is one, or none was looked for."""
        return self.regions.modes if isinstance(self.regions, Regions) else ()

    @property
    def slow_variables(self) -> set[str]:
        """The variables that fail the limit on R-hat or on ESS."""
        return {name for worst in (self.r_hat, self.ess) if worst for name in worst.failing}

    @property
    def has_sampling_trouble(self) -> bool:
        """Whether the sampler struggled, which a fault of the model might explain."""
        return bool(self.slow_variables or self.divergence_count or self.faults or self.stalls)

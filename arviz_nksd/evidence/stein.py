"""The Stein test of a trace: what it is made on, and its result for each row."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from arviz_nksd import causes
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.traces.kinds import DrawKind, are_ample
from arviz_nksd.causes.cause import Finding
from arviz_nksd.core.bootstrap.blocks import (
    Blocks,
    blocks_needed,
    chain_times,
    cut_chains,
    whole_chains,
)
from arviz_nksd.core.bootstrap.dependence import SharedBlocks, allow_for_dependence
from arviz_nksd.core.bootstrap.wild import BootstrapPlan, block_signs, plan_test, replicates_for
from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.draws.sample import LARGEST_VALUE
from arviz_nksd.core.draws.slowest import ENOUGH_IN_ALL
from arviz_nksd.core.draws.tails import HEAVY_K, UNTESTABLE_K
from arviz_nksd.core.funnels.straightened import straightened
from arviz_nksd.core.statistics.combined import CombinedTest, combined_test, score_statistics
from arviz_nksd.core.statistics.interface import Alarm, Statistic
from arviz_nksd.core.statistics.kernel import KernelStatistic
from arviz_nksd.core.statistics.local_flows import SteppedSample
from arviz_nksd.core.stein.landmarks import LandmarkedSample, diagnostic_landmarks
from arviz_nksd.evidence.health import UsableChains, model_defects, why_untestable
from arviz_nksd.evidence.steps import stepped_sample, stepped_variables
from arviz_nksd.evidence.strays import stray_chains
from arviz_nksd.runtime.arrays import Bools, Floats, Ints, divide_up
from arviz_nksd.runtime.errors import MAX_LANDMARKS, MAX_REPLICATES, require_between, require_count
from arviz_nksd.values import LowPower, RowTest, SteinTest

DEFAULT_ALPHA = 0.01
LEAST_SIZE_A_CHAIN = 20
"""A parameter with fewer effective draws for each chain of a row is named as not judged. More would
name well-mixed parameters of large models, since the estimates are noisy."""
LEAST_POOLED_SIZE = 100
"""This many effective draws in all are enough, however many chains share them."""
CHAINS_IN_A_BATCH = 16
"""Chains that are too many for one test are tested this many at a time. More take more memory."""
CLEARLY_SLOWER = 2
"""A chain this many times slower than the others is judged apart. Less would follow the noise."""
BETWEEN_CHAINS_VARIANCE = 0.2
"""The variance between chains' means, over that within chains, from which it counts against the
effective size: an R-hat of about 1.1. Less would count the noise in those means."""


@dataclass(frozen=True)
class Settings:
    """The test's own options, checked before any work starts."""

    alpha: float = DEFAULT_ALPHA
    n_bootstrap: int | None = None
    landmarks: int | None = None

    def __post_init__(self) -> None:
        require_between("alpha", self.alpha, 20 / MAX_REPLICATES, 1)
        if self.landmarks is not None:
            require_count("landmarks", self.landmarks, most=MAX_LANDMARKS)
        if self.n_bootstrap is not None:
            name = f"n_bootstrap for alpha={self.alpha}"
            least = math.ceil(1 / self.alpha) - 1
            require_count(name, self.n_bootstrap, least, MAX_REPLICATES)

    @property
    def replicates(self) -> int:
        """The number of bootstrap replicates."""
        return self.n_bootstrap or replicates_for(self.alpha)


class Design(NamedTuple):
    """All that is fixed before any statistic is summed."""

    scored: ScoredTrace
    usable: UsableChains
    settings: Settings
    with_scores: ScoredTrace
    """The coordinates that their scores test: all but those that steps test instead."""
    landmarked: LandmarkedSample | None
    """The usable chains of `with_scores`; None if it has no coordinate."""
    stepped: SteppedSample | None
    plan: BootstrapPlan
    invalid: tuple[Finding, ...]

    @property
    def no_p_values(self) -> tuple[Finding, ...]:
        """Why no p-value for the pooled draws can be trusted; empty if one can."""
        if self.invalid:
            return self.invalid
        too_few = too_few_blocks(self.plan, -1)
        return (too_few,) if too_few else ()


class _Test(NamedTuple):
    """A combined test of some chains."""

    combined: CombinedTest
    kernel: KernelStatistic | None
    """The statistic that gives the KSD; None if no coordinate is tested by its score."""


def design_test(
    scored: ScoredTrace, usable: UsableChains, settings: Settings, rng: np.random.Generator
) -> Design:
    """Share the coordinates between scores and steps, and choose the blocks and their signs."""
    by_steps = scored.owned_by(stepped_variables(scored))
    with_scores = scored
    landmarked = usable.landmarked if not by_steps.all() else None
    if by_steps.any():
        with_scores = replace(scored, selection=scored.columns[~by_steps])
        if landmarked is not None:
            sample = with_scores.sample.chains(usable.positions)
            landmarked = diagnostic_landmarks(sample, settings.landmarks, rng)
    stepped = stepped_sample(scored, usable)
    invalid = why_untestable(scored.screened.chains(usable.positions), usable.landmarked.moments)
    if scored.model is None and scored.moves is None:
        invalid = model_defects(scored) or invalid
    plan = _plan(scored, usable, landmarked, stepped, settings, rng)
    return Design(scored, usable, settings, with_scores, landmarked, stepped, plan, invalid)


def _plan(
    scored: ScoredTrace,
    usable: UsableChains,
    landmarked: LandmarkedSample | None,
    stepped: SteppedSample | None,
    settings: Settings,
    rng: np.random.Generator,
) -> BootstrapPlan:
    """Cut the chains into blocks that suit the slowest of what is tested, and draw their signs."""
    times = []
    if landmarked is not None:
        times.append(landmarked.moments.feature_times)
    if stepped is not None:
        times.append(stepped.moments.draw_times)
    slowest = np.array([chain_times(part) for part in times]).max(axis=0)
    moments = usable.landmarked.moments
    if scored.trace.kind is DrawKind.SHORT_CHAINS:
        blocks = whole_chains(moments.length, len(scored.trace.apart.chains), slowest)
        signs = block_signs(settings.replicates, len(blocks.sizes), rng)
        return BootstrapPlan(blocks, blocks_needed(settings.alpha), signs)
    plan = plan_test(moments.length, slowest, settings.alpha, settings.replicates, rng)
    return allow_for_dependence(plan, moments)


def run_test(
    design: Design, of_moves: Sequence[Statistic], rng: np.random.Generator
) -> tuple[SteinTest, dict[str, dict[str, Alarm]]]:
    """Test every row, by the scores and the statistics `of_moves`.

    Also give, for each row, the alarms of the statistics that reject it.
    """
    alpha = design.settings.alpha
    of_all = _combined_test(design, of_moves, rng)
    too_heavy = _too_heavy(of_all.combined)
    sizes = _effective_sizes(design.usable.landmarked.moments)
    can_lean = _can_lean(of_all.combined.plan)
    tests = _with_batches(design, of_all, rng)
    whole = tests[-1][0].combined  # The pooled draws are always in the test of all chains.
    strays = stray_chains(design.scored, design.usable)
    rows = {}
    alarms: dict[str, dict[str, Alarm]] = {}
    for label, row in design.usable.rows.items():
        (test, kernel), at = tests[row]
        blocks = test.plan.blocks.rows[at]
        rejected = bool(test.p_adjusted[at] <= alpha)
        too_few = too_few_blocks(test.plan, at)
        raised = test.alarms(at, alpha) if rejected else {}
        if too_few or test is not whole:
            raised |= whole.alarms_without_blocks(row, alpha)
        alarms[label] = {} if design.invalid else raised
        of_row = RowTest(
            fired={name: alarm.fault for name, alarm in alarms[label].items()},
            too_few_blocks=too_few,
            low_power=None if too_few else _low_power(design, sizes, row),
            can_lean=row >= 0 and bool(can_lean[row]),
            strays=strays.get(label, ()),
            ksd=np.nan if kernel is None else kernel.ksd(blocks),
        )
        is_valid = not (design.invalid or too_few)
        if is_valid and kernel is not None:
            of_row = replace(of_row, ksd_threshold=kernel.threshold(blocks, alpha, rejected))
        if is_valid and (rejected or not too_heavy):
            of_row = replace(
                of_row,
                p_value=float(test.p_value[at]),
                p_adjusted=float(test.p_adjusted[at]),
                statistic=test.evidence[at],
            )
        rows[label] = of_row
    result = SteinTest(
        alpha=alpha,
        rows=rows,
        invalid=design.invalid,
        heavy_tails=heavy_tails(design, whole.pareto_k),
        dependence=dependence(design.scored.screened, whole.plan),
        critical_value=whole.critical_value(alpha),
    )
    return result, alarms


def _with_batches(
    design: Design, of_all: _Test, rng: np.random.Generator
) -> list[tuple[_Test, int]]:
    """Give each row's test, and its row there. Chains that were too many to cut come in batches.

    A test's memory grows with the square of its blocks. All the tests share one level.
    """
    plan = of_all.combined.plan
    tests = [of_all]
    places = [(0, row) for row in range(len(plan.testable))]
    for batch in _batches(design, plan):
        for at, chain in enumerate(batch):
            places[chain] = len(tests), at
        tests.append(_test_of_batch(design, plan, batch, rng))
    strongest = np.array([test.combined.strongest for test in tests]).max(axis=0)
    tests = [_Test(replace(combined, elsewhere=strongest), kernel) for combined, kernel in tests]
    return [(tests[number], at) for number, at in places]


def _batches(design: Design, plan: BootstrapPlan) -> list[Ints]:
    """Group the chains that are long enough for a test, but have too few blocks in `plan`."""
    blocks = plan.blocks
    are_independent = type(blocks) is Blocks
    if design.landmarked is None or not are_independent:
        return []
    is_long = cut_chains(blocks.length, blocks.times, plan.needed).counts >= plan.needed
    untested = np.flatnonzero(is_long & ~plan.testable[:-1])
    if not len(untested):
        return []
    return np.array_split(untested, divide_up(len(untested), CHAINS_IN_A_BATCH))


def _test_of_batch(
    design: Design, plan: BootstrapPlan, batch: Ints, rng: np.random.Generator
) -> _Test:
    """Test some chains by their scores, with landmarks and blocks of their own."""
    assert design.landmarked is not None
    sample = design.landmarked.sample.chains(batch)
    landmarked = diagnostic_landmarks(sample, design.settings.landmarks, rng)
    blocks = cut_chains(plan.blocks.length, plan.blocks.times[batch], plan.needed)
    signs = block_signs(design.settings.replicates, len(blocks.sizes), rng)
    of_scores, kernel = score_statistics(landmarked, blocks)
    batch_plan = BootstrapPlan(blocks, plan.needed, signs)
    return _Test(combined_test(landmarked, batch_plan, of_scores), kernel)


def _can_lean(plan: BootstrapPlan) -> Bools:
    """Tell which chains may take the pooled draws' verdict: those not far slower than most.

    Among more chains, noise takes the largest estimate of a time further beyond the median.
    """
    times = plan.blocks.times
    length = plan.blocks.length
    chains = len(times)
    is_enough = chains * length / times.mean() >= ENOUGH_IN_ALL and not are_ample(chains, length)
    slowest_allowed = (1 + np.log2(chains)) * np.quantile(times, 0.5, method="lower")
    return is_enough & (times <= slowest_allowed)


def _combined_test(
    design: Design, of_moves: Sequence[Statistic], rng: np.random.Generator
) -> _Test:
    """Run the test. If a funnel makes the scores too heavy, run it again with that taken out."""
    if design.landmarked is None:
        return _Test(combined_test(None, design.plan, of_moves), None)

    def run(landmarked: LandmarkedSample, plan: BootstrapPlan) -> _Test:
        of_scores, kernel = score_statistics(landmarked, plan.blocks)
        return _Test(combined_test(landmarked, plan, [*of_scores, *of_moves]), kernel)

    first = run(design.landmarked, design.plan)
    if not _too_heavy(first.combined):
        return first
    sample = straightened(design.landmarked.sample)
    if sample is None:
        return first
    straight = diagnostic_landmarks(sample, design.settings.landmarks, rng)
    if not (straight.moments.score_range.magnitude < LARGEST_VALUE).all():
        return first
    plan = _plan(design.scored, design.usable, straight, design.stepped, design.settings, rng)
    second = run(straight, plan)
    return first if _too_heavy(second.combined) else second


def _too_heavy(test: CombinedTest) -> bool:
    return bool(test.pareto_k.max(initial=0) > UNTESTABLE_K)


def heavy_tails(design: Design, pareto_k: Floats) -> Finding | None:
    """Name the coordinates whose scores are heavy-tailed, if there are any."""
    heavy = np.flatnonzero(pareto_k > HEAVY_K)
    if not len(heavy):
        return None
    scored = design.with_scores
    finding = causes.power.heavy_tails(scored.names(heavy), float(pareto_k.max()))
    return finding.about(scored.owners(heavy))


def dependence(scored: ScoredTrace, plan: BootstrapPlan) -> Finding | None:
    """Say that the plan allows for dependence between chains, if it does."""
    if not isinstance(plan.blocks, SharedBlocks):
        return None
    position = int(plan.blocks.correlation.argmax())
    correlation = float(plan.blocks.correlation[position])
    return causes.power.dependent_chains(scored.name(position), correlation)


def too_few_blocks(plan: BootstrapPlan, row: int) -> Finding | None:
    """Explain why a row has too few blocks to be tested, if it has."""
    if plan.testable[row]:
        return None
    blocks = plan.blocks
    in_row = blocks.rows[row]
    return causes.power.too_few_draws(
        length=int(blocks.sizes[in_row].sum()),
        time=float(blocks.times[blocks.chain[in_row]].max()),
        blocks=int(blocks.row_counts[row]),
        needed=plan.needed,
    )


def _effective_sizes(moments: Moments) -> Floats:
    """Count effective draws as (chain, dim), by the slowest of the draws and their two features.

    Chains share an estimate, which is less noisy, unless one is clearly slower than the rest.
    """
    times = np.stack([moments.draw_times, *np.hsplit(moments.feature_times, 2)])
    typical = np.quantile(times, 0.5, axis=1, method="lower", keepdims=True)
    shared = np.minimum(times, CLEARLY_SLOWER * typical).mean(axis=1).max(axis=0)
    alone = times.max(axis=0) / CLEARLY_SLOWER
    return moments.length / np.maximum(np.maximum(shared, alone), 1)


def _low_power(design: Design, by_chain: Floats, row: int) -> LowPower | None:
    """Name the parameters of a row that have too few effective draws to be judged."""
    chains = len(by_chain) if row == -1 else 1
    if chains > 1:
        within = chains / (1 / by_chain).mean(axis=0)
        sizes = np.minimum(within, _sizes_between_chains(design.usable.landmarked.moments))
    else:
        within = by_chain[row]
        sizes = within
    slow = np.flatnonzero(sizes < min(LEAST_SIZE_A_CHAIN * chains, LEAST_POOLED_SIZE))
    if not len(slow):
        return None
    slow = slow[np.argsort(sizes[slow], kind="stable")]
    scored = design.scored.screened
    least = float(sizes[slow[0]])
    chains_disagree = bool(least < within[slow[0]] / 2)
    finding = causes.power.low_power(scored.names(slow), least, chains_disagree)
    return LowPower(float(np.median(within)), finding.about(scored.owners(slow)))


def _sizes_between_chains(moments: Moments) -> Floats:
    """Give the effective sizes that the scatter of the chains' means allows; inf if they agree."""
    chains = len(moments.chain_means)
    between = moments.chain_means.var(axis=0, ddof=1)
    within = moments.chain_variances.mean(axis=0)
    with np.errstate(all="ignore"):
        disagree = between > BETWEEN_CHAINS_VARIANCE * within
        return np.where(disagree, chains * (1 + within / between), np.inf)

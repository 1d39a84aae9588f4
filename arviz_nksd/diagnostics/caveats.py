"""What a row's p-value does not show: a stall, a lack of power, or dependence between chains."""

from functools import cached_property

import numpy as np

from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.core.bootstrap.dependence import SharedBlocks
from arviz_nksd.core.bootstrap.wild import Plan
from arviz_nksd.core.draws.moments import Moments
from arviz_nksd.core.draws.stalls import Stall, find_stalls
from arviz_nksd.reporting.findings import Finding, Verdict, worst_verdict
from arviz_nksd.runtime.arrays import Floats, Ints

CERTAIN_EXCESS = 20
"""A stall this far beyond the chain's other rejections fails; a lesser one is inconclusive. Less
would fail exact Metropolis and Langevin chains that linger in a tail."""
LEAST_SIZE_A_CHAIN, LEAST_POOLED_SIZE = 20, 100
"""A parameter with fewer effective draws for each chain of a row, and fewer in all, is named as not
judged. More would name sound parameters of large models, since the estimates are noisy."""
POWERLESS_SIZE = 20
"""If most parameters have fewer effective draws than this, only errors of about one sd could be
found, and a pass is inconclusive. More would withhold passes that say something."""
CLEARLY_SLOWER = 2
"""A chain this many times slower than the others is judged apart. Less would follow the noise."""
APART = 0.2
"""The variance between chains' means, over that within chains, from which it counts against the
effective size: an R-hat of about 1.1. Less would count the noise in those means."""
MOST_PLACES = 3
"""Coordinates whose values a stall reports. More would lengthen every reason."""


def dependent_chains(scored: ScoredTrace, plan: Plan) -> tuple[Finding, ...]:
    """Note that the plan allows for dependence between chains, if it does."""
    if not isinstance(plan.blocks, SharedBlocks):
        return ()
    correlation = plan.blocks.correlation
    facts = {
        "parameter": scored.name(int(correlation.argmax())),
        "correlation": float(correlation.max()),
    }
    return (Finding("pass", "dependent chains", facts),)


class Caveats:
    """Amends the findings of rows. `moments` are those of the chains at `positions`."""

    def __init__(self, scored: ScoredTrace, positions: Ints, moments: Moments, plan: Plan) -> None:
        self._scored, self._positions, self._moments, self._plan = scored, positions, moments, plan

    def amend(self, index: int, found: tuple[Finding, ...]) -> tuple[Finding, ...]:
        """Add to what was found of the chain at `index` of `positions`, or with -1 of all."""
        stalls = [own for chain, own in self._stalls.items() if index in (chain, -1)]
        if stalls:  # More draws would be no cure, and the longest stall speaks for the rest.
            worst = max(stalls, key=lambda own: (own.verdict == "fail", own.facts["count"]))
            found = (worst, *(f for f in found if f.cause != "too few effective draws"))
        elif worst_verdict(finding.verdict for finding in found) == "pass":
            found = (*self._low_power(index), *found)
        return (*found, *dependent_chains(self._scored, self._plan)) if index == -1 else found

    @cached_property
    def _stalls(self) -> dict[int, Finding]:
        if self._scored.owned_by(self._scored.left_out).all():  # Discrete values may well rest.
            return {}
        stalls = find_stalls(self._scored.sample.chains(self._positions), self._moments)
        return {chain: self._stalled(chain, stall) for chain, stall in stalls.items()}

    def _stalled(self, chain: int, stall: Stall) -> Finding:
        scored = self._scored
        draws = scored.trace.draw_numbers
        names = scored.names(stall.coordinates)
        shown = map(scored.locate, stall.coordinates[:MOST_PLACES])
        places = [variable.spoken(element, beside_value=True) for variable, element in shown]
        facts = {
            "chain": scored.chain_names[self._positions[chain]],
            "first": int(draws[stall.start]),
            "last": int(draws[stall.stop - 1]),
            "count": stall.stop - stall.start,
            "length": len(draws),
            "parameters": names,
            "whole": len(names) == len(scored.columns),
            "place": dict(zip(places, stall.values.tolist(), strict=False)),
        }
        verdict: Verdict = "fail" if stall.excess >= CERTAIN_EXCESS else "inconclusive"
        return Finding(verdict, "stalled", facts)

    @cached_property
    def _sizes(self) -> Floats:
        """(chain, dim): effective draws, by the slowest of the draws and their two features.

        Chains share an estimate, which is less noisy, unless one is clearly slower than the rest.
        """
        moments = self._moments
        times = np.stack([moments.draw_times, *np.hsplit(moments.feature_times, 2)])
        typical = np.quantile(times, 0.5, axis=1, method="lower", keepdims=True)
        shared = np.minimum(times, CLEARLY_SLOWER * typical).mean(axis=1).max(axis=0)
        own = times.max(axis=0) / CLEARLY_SLOWER
        return moments.length / np.maximum(np.maximum(shared, own), 1)

    def _low_power(self, index: int) -> tuple[Finding, ...]:
        """Name the parameters that a row passes with too few effective draws to be judged."""
        moments, chains = self._moments, len(self._positions) if index == -1 else 1
        sizes = within = self._sizes[index]
        if chains > 1:
            within = chains / (1 / self._sizes).mean(axis=0)
            between = moments.chain_means.var(axis=0, ddof=1)
            inside = moments.chain_variances.mean(axis=0)
            with np.errstate(all="ignore"):
                apart = np.where(between > APART * inside, chains * (1 + inside / between), np.inf)
            sizes = np.minimum(within, apart)
        slow = np.flatnonzero(sizes < min(LEAST_SIZE_A_CHAIN * chains, LEAST_POOLED_SIZE))
        if not len(slow):
            return ()
        slow = slow[np.argsort(sizes[slow], kind="stable")]
        facts = {
            "parameters": self._scored.names(slow),
            "effective_draws": float(sizes[slow[0]]),
            "chains_disagree": bool(sizes[slow[0]] < within[slow[0]] / 2),
        }
        verdict: Verdict = "inconclusive" if np.median(within) < POWERLESS_SIZE else "pass"
        return (Finding(verdict, "low power", facts),)

"""The sentences of an acceptance check, and of estimates that it allows or rules out."""

from collections.abc import Callable, Mapping
from typing import Any

from arviz_nksd.evidence.values import POOLED
from arviz_nksd.reporting.phrases import beside_limit, listing, percent


def _bounds(mean: Mapping[str, Any], sd: Mapping[str, Any], claim: str) -> str:
    return (
        f"means {claim} {mean['bound']:.3f} sd ({mean['parameter']}; tolerance "
        f"{mean['tolerance']:g}) and sd ratios {claim} {sd['bound']:.3f} ({sd['parameter']}; "
        f"tolerance {sd['tolerance']:g})"
    )


def _high_rhat(value: float, parameter: str, limit: float, chains: int, **facts: Any) -> str:
    """Say what a high R-hat means, which for one chain compares its halves."""
    who = "the chains" if chains > 1 else "the two halves of the chain"
    name, who = ("Nested R-hat", "the superchains") if facts.get("nested") else ("R-hat", who)
    return (
        f"{name} is {beside_limit(value, limit, 3)} for {parameter}, above {limit:.5g}: {who} "
        "disagree."
    )


def _nested_rhat(superchains: int, chains_in_each: int, are_given: bool) -> str:
    if are_given:
        return f"R-hat is nested, over {superchains:,} superchains of {chains_in_each:,} chains."
    return (
        f"R-hat is nested, over {superchains} arbitrary groups of chains, so it can show little. "
        "If groups of chains share a start, pass superchains to check."
    )


def _no_gain(verdict: str, row: str) -> str:
    problem = {"fail": "are not to be trusted", "inconclusive": "could not be judged"}[verdict]
    draws = "these draws" if row == POOLED else f"the draws of {row}"
    return (
        f"{verdict.upper()}: {draws} {problem}. The means and sds are the plain ones, with no "
        "gain, and may be off by much more than their Monte Carlo errors"
    )


def _rough_errors(one_run: bool, heavy: bool, pareto_k: float, largest: float) -> str:
    if one_run:
        why = (
            "one run of nested sampling does not show how much its points depend on each other; "
            "pass several runs as chains"
        )
    elif heavy:
        why = f"the weights have a Pareto k of {pareto_k:.2f}, above 0.5"
    else:
        why = f"one draw has {largest:.1%} of the weight, and larger ones may be unseen"
    return f"The errors may be several times too small, since {why}"


REMARKS: dict[str, Callable[..., str]] = {
    "high R-hat": _high_rhat,
    "low ESS": lambda value, parameter, limit: (
        f"ESS is {beside_limit(value, limit, 0)} for {parameter}, below {limit:g}."
    ),
    "nested R-hat": _nested_rhat,
    "low ESS of weights": lambda value, limit: (
        f"The weights are worth {beside_limit(value, limit, 0)} draws, below {limit:g}."
    ),
    "not computable": lambda statistic, parameter: (
        f"{statistic} cannot be computed for {parameter}: the draws are too few, constant or not "
        "finite."
    ),
    "divergences not recorded": lambda: (
        "Divergences were not checked: the trace has no record of them."
    ),
    "no gain": _no_gain,
    "too many parameters": lambda parameters, limit: (
        f"These are plain means and sds: the model has {parameters} parameters, and the scores of "
        f"at most {limit} can be fitted to these draws"
    ),
    "errors take in missed mass": lambda mass, quantities: (
        f"The errors of {listing(quantities)} are mostly due to modes or tails that the draws "
        f"visit seldom or never, and that hold {percent(mass)} of the posterior; see regions()"
    ),
    "rough errors": _rough_errors,
    "heavy residuals": lambda quantities: (
        f"The mean or the sd of {listing(quantities)} was not sharpened, and its error may be "
        "widened, since a few far draws carry much of it"
    ),
    "chains dropped": lambda: "Dropping the other chains can hide a mode that only they found.",
    "within tolerance": lambda mean, sd: (
        f"A mismatch was accepted under the tolerance: {_bounds(mean, sd, 'are off by at most')}. "
        "Shapes, tails and correlations may still differ."
    ),
    "tolerance cannot apply": lambda parameter: (
        f"The tolerance was not applied, since the size of the error in {parameter} cannot be "
        "measured: that needs the model, and a variable that has a score."
    ),
    "tolerance not met": lambda mean, sd: (
        f"The tolerance is not met: {_bounds(mean, sd, 'may be off by')}."
    ),
}

"""Chains that have not mixed, by R-hat and ESS."""

from collections.abc import Mapping
from dataclasses import replace

from arviz_nksd.adapters.traces.kinds import DrawKind
from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.causes.cause import Meaning, Rank, remark_on
from arviz_nksd.causes.phrases import beside_limit, in_full


def _after_slow_mixing(run: Run) -> str:
    if "draws" not in run.tried:
        return "Sample for longer. If that does not help, see regions() for a second mode."
    return (
        "A longer run did not help. See regions() for a second mode. If there is none, give the "
        "variables that mix worst narrower priors, or simplify that part of the model."
    )


NOT_MIXED = Meaning(
    Rank.LENGTH,
    "The chains move too slowly, or too little, to have covered the posterior.",
    _after_slow_mixing,
)
APART = replace(NOT_MIXED, step_by_kind={DrawKind.SHORT_CHAINS: "Warm up for longer."})
SLOW = replace(
    NOT_MIXED,
    order=1,
    step_by_kind={DrawKind.SHORT_CHAINS: "Warm up for longer, or run more chains."},
)
UNKNOWN = Meaning(
    Rank.SYMPTOM, "The draws are too few, constant or not finite.", "Sample again, for longer."
)


@remark_on("high R-hat", "fail", APART, criterion="r_hat")
def high_r_hat(
    statistic: str,
    parameter: str,
    value: float,
    limit: float,
    chains: int,
    nested: bool = False,
    others: Mapping[str, float] = {},
    other_limits: Mapping[str, float] = {},
) -> str:
    name = "Nested R-hat" if nested else statistic
    if nested:
        who = "the superchains"
    elif chains > 1:
        who = "the chains"
    else:
        who = "the two halves of the chain"
    shown = beside_limit(value, limit, 3)
    worst = f"{name} is {shown} for {parameter}, above {limit:.5g}: {who} disagree."
    return f"{worst} {also_failing(statistic, limit, others, other_limits)}".rstrip()


@remark_on("low ESS", "fail", SLOW, criterion="ess")
def low_ess(
    statistic: str,
    parameter: str,
    value: float,
    limit: float,
    chains: int,
    others: Mapping[str, float] = {},
) -> str:
    worst = f"{statistic} is {beside_limit(value, limit, 0)} for {parameter}, below {limit:g}."
    return f"{worst} {also_failing(statistic, limit, others, {})}".rstrip()


def also_failing(
    statistic: str, limit: float, others: Mapping[str, float], other_limits: Mapping[str, float]
) -> str:
    """List the other variables that fail, each with its worst value and any limit of its own."""
    decimals = 0 if statistic == "ESS" else 3
    listed = []
    for name, value in others.items():
        figures = beside_limit(value, other_limits.get(name, limit), decimals)
        if name in other_limits:
            figures += f", limit {other_limits[name]:.5g}"
        listed.append(f"{name} ({figures})")
    return f"{statistic} also fails for {in_full(listed)}." if others else ""


@remark_on("R-hat allows for chance", criterion="r_hat")
def r_hat_allows_for_chance(parameter: str, limit: float, asked: float) -> str:
    return (
        f"The limit on R-hat is {limit:.5g} for {parameter}, not {asked:.5g}, since correct chains "
        "of this length, with this many parameters, can reach that by chance."
    )


@remark_on("not computable", "inconclusive", UNKNOWN)
def not_computable(
    statistic: str, parameter: str, value: float, limit: float, nested: bool = False
) -> str:
    why = "the draws are too few, constant or not finite"
    return f"{statistic} cannot be computed for {parameter}: {why}."


@remark_on("nested R-hat", criterion="r_hat")
def nested_r_hat(superchains: int, chains_in_each: int, are_given: bool, by_chance: float) -> str:
    if are_given:
        return f"R-hat is nested, over {superchains:,} superchains of {chains_in_each:,} chains."
    return (
        f"R-hat is nested, over {superchains} arbitrary groups of chains, so it can show little. "
        "If groups of chains share a start, pass superchains to check."
    )

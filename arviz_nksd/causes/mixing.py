"""Chains that have not mixed, by R-hat and ESS."""

from dataclasses import replace

from arviz_nksd.adapters.traces.kinds import DrawKind
from arviz_nksd.causes.cause import Meaning, Rank, remark_on
from arviz_nksd.causes.phrases import beside_limit

NOT_MIXED = Meaning(
    Rank.LENGTH,
    "The chains move too slowly, or too little, to have covered the posterior.",
    "Sample for longer. If that does not help, see regions() for a second mode.",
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
    statistic: str, parameter: str, value: float, limit: float, chains: int, nested: bool = False
) -> str:
    who = "the chains" if chains > 1 else "the two halves of the chain"
    name, who = ("Nested R-hat", "the superchains") if nested else (statistic, who)
    shown = beside_limit(value, limit, 3)
    return f"{name} is {shown} for {parameter}, above {limit:.5g}: {who} disagree."


@remark_on("low ESS", "fail", SLOW, criterion="ess")
def low_ess(statistic: str, parameter: str, value: float, limit: float, chains: int) -> str:
    return f"{statistic} is {beside_limit(value, limit, 0)} for {parameter}, below {limit:g}."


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

"""The signs of a posterior that is hard for the sampler, and what the advice did not cover."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

from arviz_nksd.adapters.traces.run import HIGH_ACCEPTANCE, Run
from arviz_nksd.causes.cause import Meaning, Rank, note, reason_for, remark_on
from arviz_nksd.causes.mismatch import CHECK_THE_WEIGHTS
from arviz_nksd.causes.options import option
from arviz_nksd.causes.phrases import in_full, listing
from arviz_nksd.causes.regions import NearDivergences, TailFacts, describe_tail, near_divergences

SAMPLER = "sampler"
"""The criterion of the sampler's own signs of trouble, which fail nothing."""


def smaller_steps(run: Run) -> str:
    """Advise a higher target acceptance rate, unless the run had one, and then a last resort."""
    last_resort = (
        "find the scale that is small, or the concentration that is large, where the trouble is. "
        "Give its effects another form, or give it a prior that keeps it away from there. That "
        "prior changes the posterior."
    )
    if run.has_small_steps and (run.likely_target or 0) < HIGH_ACCEPTANCE:
        return f"Smaller steps did not help, so {last_resort}"
    if run.has_small_steps:
        about = "about " if run.target_accept is None else ""
        return f"The target acceptance is {about}{run.likely_target:g} already, so {last_resort}"
    spelled = run.is_hamiltonian and option(run, "target_accept", HIGH_ACCEPTANCE)
    how = f", with {spelled} or higher" if spelled else ""
    return f"Take smaller steps{how}. If that is not enough, {last_resort}"


NECK = Meaning(
    Rank.GEOMETRY,
    "The posterior narrows into a neck that the sampler does not enter.",
    smaller_steps,
    step_by_kind=CHECK_THE_WEIGHTS,
)
TOO_SHARP = Meaning(
    Rank.GEOMETRY,
    "Somewhere the posterior curves too sharply for the sampler's step.",
    smaller_steps,
    order=1,
)
STUCK = replace(
    TOO_SHARP,
    likeliest_cause="A chain got stuck where its steps were too large for the posterior.",
    order=2,
    hint="look for a funnel or a bound there, and see advise()",
)


@reason_for("unvisited tail", "fail", NECK)
def unvisited_tail(next_tail: TailFacts | None = None, **tail: Unpack[TailFacts]) -> str:
    return describe_tail(tail, next_tail)


@remark_on("divergences", "fail", TOO_SHARP, criterion="divergences")
def divergences(count: int, limit: int, unvisited: NearDivergences | None) -> str:
    near = "" if unvisited is None else f" {near_divergences(unvisited)}"
    return f"Divergences: {count}, above {limit}, so part of the posterior may be unexplored.{near}"


@remark_on("mass near divergences", criterion="divergences")
def mass_near_divergences(unvisited: NearDivergences) -> str:
    return f"There were divergences. {near_divergences(unvisited)}"


@remark_on("errors bounded", criterion="divergences")
def errors_bounded(mean: float, sd: float, mass: float) -> str:
    return (
        f"Only the divergences fail. Every mean is within {_rounded_up(mean):g} sd of the "
        f"posterior's, every sd is within {100 * _rounded_up(sd):g}% of it, and at most "
        f"{100 * _rounded_up(mass):g}% of the posterior lies beyond the draws on either side of a "
        "parameter. These bounds are meant to hold in 19 runs of 20. They are for the scale on "
        "which NUTS samples, such as the log of a positive variable, and say little of far tails."
    )


def _rounded_up(bound: float) -> float:
    """Round a bound up to two digits."""
    step = 10.0 ** (math.floor(math.log10(bound)) - 1) if 0 < bound < math.inf else 0
    return math.ceil(bound / step) * step if step else bound


NO_BOUND = {
    "no model": "that takes the Stein test and the model",
    "not tested": "that takes one mode, and every variable to pass the Stein test, R-hat and ESS",
    "rounding": "the mass that rounding cuts off cannot be measured",
    "partial": "not every neck could be measured",
    "fault": "the model itself must change first",
    "no neck": "no neck was found in which to measure what the chains may have missed",
}


@remark_on("errors not bounded", criterion="divergences")
def errors_not_bounded(why: str) -> str:
    return (
        "Only the divergences fail, but no bound can be given on the errors of the means and sds, "
        f"or on the unvisited mass, since {NO_BOUND[why]}. Take the next step before you rely on "
        "these draws."
    )


@remark_on("divergences not recorded", criterion="divergences")
def divergences_not_recorded() -> str:
    return "Divergences were not checked: the trace has no record of them."


@reason_for("stalled", "inconclusive", STUCK)
def stalled(
    chain: str,
    first: int,
    last: int,
    count: int,
    length: int,
    parameters: Sequence[str],
    whole: bool,
    place: Mapping[str, float],
    values: Mapping[str, float],
) -> str:
    who = chain if whole else f"{listing(parameters)} in {chain}"
    where = ", ".join(f"{name} = {value:.3g}" for name, value in values.items())
    stuck = f", stuck at {where}" if where else ""
    return f"{who} stood still from draw {first} to {last} ({count} of {length}){stuck}"


@remark_on("largest tree depth", criterion=SAMPLER)
def largest_tree_depth(
    count: int, transitions: int, library: str | None, higher: str | None
) -> str:
    raised = f"A higher limit, such as {higher}," if higher else "A higher limit"
    return (
        f"{count:,} of {transitions:,} trajectories were cut off at the largest tree depth, which "
        f"wastes work but biases nothing. {raised} helps less than a change that advise() lists."
    )


@remark_on("low E-BFMI", criterion=SAMPLER)
def low_bfmi(chains: Sequence[str], value: float, limit: float) -> str:
    return (
        f"E-BFMI is below {limit:g} in {listing(chains)}, down to {value:.2f}: the energy changes "
        "slowly, as it does along a funnel or in heavy tails."
    )


@remark_on("small steps", criterion=SAMPLER)
def small_steps(ratios: Mapping[str, float]) -> str:
    largest = float(f"{max(ratios.values()):.2g}")
    most = f"up to {largest:,g}" if len(ratios) > 1 else f"{largest:,g}"
    return (
        f"The warm-up failed in {listing(list(ratios))}, which ended with a step {most} times "
        "smaller than the other chains'."
    )


@remark_on("wide direction", criterion=SAMPLER)
def wide_direction(variables: Sequence[str], account: str) -> str:
    return f"{account} So the draws of {in_full(variables)} alone say little about the data."


@remark_on("geometry not examined")
def not_examined(why: str, **facts: Any) -> str:
    names = listing(facts.get("variables", ()))
    because = {
        "defects": f"the scores of {names} do not describe the density",
        "no scores": "no usable chain has a continuous variable",
        "broken": "every chain is broken, or is judged together with one that is",
        "frozen": f"{names} never moved",
        "fault": "the cause that was found distorts it",
        "few draws": f"it takes {facts.get('needed')} distinct draws, not {facts.get('count')}",
    }[why]
    return f"The posterior's shape was not examined, since {because}."


@remark_on("trouble remains")
def trouble_remains(signs: Sequence[str]) -> str:
    unhelpful = "None of the changes that were examined would help; see check()."
    return f"The run has {', and '.join(signs)}. {unhelpful}"


@remark_on("centring not examined")
def centring_not_examined(variables: Sequence[str]) -> str:
    return (
        f"Centring was not examined for {listing(variables)}: that needs a prior of a known "
        "family whose scale is a parameter too, and none was found. If it has one, try its other "
        "form by hand."
    )


@remark_on("mass matrix not examined")
def mass_matrix_not_examined(limit: int) -> str:
    return (
        "A dense mass matrix was not examined, since a warm-up cannot estimate one for more than "
        f"{limit} parameters."
    )


dense_mass_in_use = note(
    "dense mass in use",
    "The parameters are strongly correlated, but the sampler's mass matrix already allows for "
    "that.",
)
parts_unknown = note(
    "parts unknown",
    "The priors could not be told from the likelihood, which takes a PyMC, Bambi or NumPyro model. "
    "So unscaled predictors, funnels of correlated or serial effects, and all but the grossest "
    "lack of identification were not looked for. Look for those in the model by hand.",
)
constraints_unknown = note(
    "constraints unknown",
    "CmdStan's files do not record constraints. The lines take each scale to be declared positive, "
    "and each effect and location to have no bounds.",
)
not_nuts = note(
    "not NUTS",
    "The trace has no record of NUTS. The gains are those of NUTS, and hold only if these draws "
    "fit the model; see check().",
)

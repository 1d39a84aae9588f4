"""Chains that are broken, and draws or densities that the test cannot take."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.causes.cause import Finding, Meaning, Rank, reason, reason_for, remark_on
from arviz_nksd.causes.options import storing_unconstrained
from arviz_nksd.causes.phrases import aside, counted, listing
from arviz_nksd.runtime.errors import NKSDError

MOST_BROKEN_CHAINS = 4
"""One reason describes at most this many broken chains. More would bury the rest of it."""
INPUT = "input"
"""The criterion of what the user should know of the trace or the model, whatever is found."""


def _broken(order: int, step: str | Callable[[Run], str]) -> Meaning:
    cause = "A chain is broken, so its draws are not from the posterior."
    return Meaning(Rank.BROKEN, cause, step, order)


def _untestable(why: str, step: str | Callable[[Run], str]) -> Meaning:
    return Meaning(Rank.UNTESTABLE, f"The Stein test cannot judge these draws, since {why}.", step)


@reason_for("non-finite draws", "fail", _broken(0, "Find what broke the chain, and sample again."))
def non_finite_draws(chain: str, count: int, length: int, parameters: Sequence[str]) -> str:
    return f"{count} of {length} draws in {chain} are NaN or infinite{aside(parameters)}"


@reason_for("non-finite scores", "fail", _broken(1, "Find where the gradient overflows."))
def non_finite_scores(chain: str, count: int, length: int, parameters: Sequence[str]) -> str:
    return f"{count} of {length} scores in {chain} are NaN or infinite{aside(parameters)}"


overflowing_gradient = replace(non_finite_scores, verdict="inconclusive")
"""The model's density is finite at such a draw, so the draw may be right."""


@reason_for("outside the support", "fail", _broken(2, "Make the sampler keep the constraints."))
def outside_the_support(chain: str, count: int, length: int, parameters: Sequence[str]) -> str:
    return f"{count} of {length} draws in {chain} have zero density{aside(parameters)}"


@reason_for("overflow", "fail", _broken(3, "Sample again, with smaller steps."))
def overflow(chain: str, count: int, length: int, parameters: Sequence[str]) -> str:
    return f"draws or scores in {chain} are too large to compute with{aside(parameters)}"


def _after_freezing(run: Run) -> str:
    if not run.tried:
        return "Sample again, from other initial values."
    return (
        "Sampling again did not help. Look at the values at which the chain stands, and give those "
        "variables priors or initial values that keep them away from there."
    )


@reason_for("frozen", "fail", _broken(4, _after_freezing))
def frozen(chain: str, parameters: Sequence[str]) -> str:
    return f"{chain} never moved{aside(parameters)}"


@reason_for("broken chains", "fail", _broken(5, "Leave those chains out, or sample again."))
def broken_chains(chains: Sequence[Finding], rest: Sequence[Finding] | None) -> str:
    others = "no chain is left to test" if rest is None else f"the rest: {reason(rest) or 'pass'}"
    return f"{reason(chains, MOST_BROKEN_CHAINS)}; {others}"


def _after_straying(run: Run) -> str:
    leave_out = "that chain out with coords, and any superchain that it is in."
    return (
        f"Leave {leave_out}" if "tune" in run.tried else f"Warm up for longer, or leave {leave_out}"
    )


STRAY = Meaning(
    Rank.MISMATCH,
    "A chain is unlike all the others, so it has not reached or not explored the posterior.",
    _after_straying,
    order=-1,
)


@reason_for("stray chain", "fail", STRAY)
def stray_chain(chain: str, way: str, parameters: Sequence[str]) -> str:
    how = {
        "stall": "stood still for far longer than",
        "location": "lay apart from",
        "scale": "had another spread than",
        "steps": "moved in far smaller steps than",
    }[way]
    return f"{chain} {how} the other chains{aside(parameters)}"


@remark_on("chains left out")
def chains_left_out(chains: Sequence[Finding]) -> str:
    return f"chains left out: {reason(chains, MOST_BROKEN_CHAINS)}"


def no_usable_chain(faults: Mapping[str, Finding]) -> NKSDError:
    """Explain that every chain is broken."""
    return NKSDError(f"No chain can be used. {reason(faults.values(), MOST_BROKEN_CHAINS)}.")


@remark_on("chains dropped", criterion="accepted_chains")
def chains_dropped() -> str:
    return "Dropping the other chains can hide a mode that only they found."


def _after_rounding_onto_a_bound(run: Run) -> str:
    if "keeps_unconstrained" not in run.tried:
        return "Sample again, and keep the unconstrained values."
    return "Give that variable a prior with less mass beside its bound."


ON_A_BOUND = _untestable("some lie on a bound", _after_rounding_onto_a_bound)


@reason_for("on a bound", "inconclusive", ON_A_BOUND)
def on_a_bound(
    chain: str,
    count: int,
    length: int,
    parameters: Sequence[str],
    counts: Mapping[str, int] | None = None,
    library: str | None = None,
    sampler: str | None = None,
) -> str:
    # Bambi drops the unconstrained values of every sampler but nutpie.
    stored = storing_unconstrained("nutpie" if library == "Bambi" else sampler)
    remedy = {
        "PyMC": f"store the unconstrained values: sample with {stored}",
        "Bambi": f'store the unconstrained values: fit with inference_method="nutpie", {stored}',
        "NumPyro": "sample in double precision, after numpyro.enable_x64()",
        None: f"store the unconstrained values (in PyMC, with {stored})",
    }.get(library, "use CmdStan's diagnostic files, which hold the unconstrained values")
    where = f"in {chain} were rounded onto a bound{aside(parameters)}"
    return f"{count} of {length} draws {where}; {remedy}"


COPIED = _untestable("two chains are the same", "Sample again, with another seed for each chain.")
REPEATED = _untestable("many are copies", "Pass the draws as they were before they were copied.")
ROUNDED = _untestable("they are rounded", "Sample in double precision, and save all digits.")
THINNED = _untestable("they were chosen to look right", "Pass the trace that thin() was given.")


@reason_for("copied chain", "inconclusive", COPIED)
def copied_chain(chain: str, original: str) -> str:
    return f"{chain} is identical to {original}, so it is left out"


@reason_for("repeated draws", "inconclusive", REPEATED)
def repeated_draws(share: float) -> str:
    return (
        f"{share:.0%} of the draws are copies of distant ones, as after resampling; test the "
        "draws from before it"
    )


@reason_for("rounded draws", "inconclusive", ROUNDED)
def rounded_draws(parameters: Sequence[str]) -> str:
    return (
        f"the draws of {listing(parameters)} have too few digits for their spread; sample in "
        "double precision and save all digits, or centre the parameter"
    )


@reason_for("Stein-thinned", "inconclusive", THINNED)
def stein_thinned() -> str:
    return "these draws were chosen to have a low KSD; test the whole trace"


BY_STEPS = (
    "Pass the model, so that steps can test those variables, or leave them out with var_names."
)


@reason_for("hard bound", "inconclusive", _untestable("the density has a hard bound", BY_STEPS))
def hard_bound(variables: Sequence[str]) -> str:
    return (
        f"the density drops to zero near the draws of {listing(variables)}, which makes correct "
        "draws look wrong; bound the prior instead, or leave it out with var_names"
    )


@reason_for("jump", "inconclusive", _untestable("the density jumps", BY_STEPS))
def jump(variables: Sequence[str]) -> str:
    return (
        f"the density jumps along {listing(variables)}, which makes correct draws look wrong; "
        "leave it out with var_names"
    )


@reason_for("wrong gradient", "inconclusive", _untestable("a gradient is wrong", BY_STEPS))
def wrong_gradient(variables: Sequence[str]) -> str:
    return f"the model's gradient for {listing(variables)} is not the slope of its log density"


@reason_for("no gradient", "inconclusive", _untestable("a gradient is missing", BY_STEPS))
def no_gradient(variables: Sequence[str]) -> str:
    return f"the model has no gradient for {listing(variables)}"


NO_MEANS = _untestable("it has no hold on any variable", "Judge them by R-hat and ESS: alpha=None.")


@reason_for("nothing to test", "inconclusive", NO_MEANS)
def nothing_to_test() -> str:
    return "no variable has a usable score, and none could be moved"


@reason_for("not tested")
def not_tested(variables: Mapping[str, str]) -> str:
    by_reason: dict[str, list[str]] = {}
    for name, why in variables.items():
        by_reason.setdefault(why, []).append(name)
    return "; ".join(f"{listing(names)} ({why})" for why, names in by_reason.items())


@remark_on("short chains", criterion=INPUT)
def short_chains(chains: int, length: int) -> str:
    return f"The {chains:,} chains of {counted(length, 'draw')} were tested together."


@remark_on("cut short", criterion=INPUT)
def cut_short(account: str) -> str:
    return f"The run was cut short. {account}"


@remark_on("scaled latent", criterion=INPUT)
def scaled_latent(variables: Sequence[str]) -> str:
    return (
        f"A scale or mask handler is around the constrained site {listing(variables)}. NumPyro's "
        "samplers then apply it to the Jacobian too, so they do not draw from log_density. The "
        "draws were tested against the samplers' density. To weigh the prior alone, use a factor."
    )


@remark_on("data changed", criterion=INPUT)
def data_changed(variables: Sequence[str]) -> str:
    return (
        f"The model's data {listing(variables)} have changed since sampling, so the draws were "
        "tested with the data that the trace holds. To sample the same posterior again, first put "
        "those back with pm.set_data."
    )


@remark_on("not constrained", criterion=INPUT)
def not_constrained(variables: Sequence[str]) -> str:
    return (
        f"A Stan executable cannot undo the transform of {listing(variables)}, so any place or "
        "error there is given on the unconstrained scale, or left out."
    )

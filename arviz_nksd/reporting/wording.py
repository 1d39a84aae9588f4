"""The one formatter: findings in, words out.

A cause's wording is a function whose arguments are its facts. It need not use them all.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from arviz_nksd.evidence.values import Observation
from arviz_nksd.reporting import advice, check_wording, errors_wording, region_wording
from arviz_nksd.reporting.phrases import aside, counted, fill, listing, sentences
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.verdict.findings import Finding, finding_of

MOST_BROKEN_CHAINS = 4
"""Described in one reason. More would bury the rest of it."""


def word(finding: Finding, with_hint: bool = True) -> str:
    """Put a finding into words. A report leaves out the hint, since it has a next step."""
    if finding.cause in REASONS:
        return f"{finding.cause}: {explanation(finding, with_hint)}"
    return fill(REMARKS[finding.cause], finding.facts)


def explanation(finding: Finding, with_hint: bool = True) -> str:
    """Word a finding of a row, without its cause."""
    text = fill(REASONS[finding.cause], finding.facts)
    if with_hint and finding.cause in HINTS:
        return f"{text}; {fill(HINTS[finding.cause], finding.facts)}"
    return text


def reason(findings: Iterable[Finding]) -> str:
    """Word several findings, each distinct one once."""
    return sentences(dict.fromkeys(map(word, findings)))


def some_chains(findings: Iterable[Finding]) -> str:
    """Word the findings of the first few broken chains."""
    return sentences(list(dict.fromkeys(map(word, findings)))[:MOST_BROKEN_CHAINS])


def no_usable_chain(faults: Mapping[str, Observation]) -> NKSDError:
    """Explain that every chain is broken."""
    return NKSDError(f"No chain can be used. {some_chains(map(finding_of, faults.values()))}.")


def _heavy_tails(parameters: Sequence[str], pareto_k: float, outcome: str) -> str:
    consequence = {
        "fail": "read this with care",
        "inconclusive": "the test cannot tell",
        "pass": "the test has less power",
        "estimates": "estimates are noisy",
    }[outcome]
    return (
        f"the scores of {listing(parameters)} have Pareto k up to {pareto_k:.2f}, so {consequence}"
    )


def _not_tested(variables: Mapping[str, str]) -> str:
    return "; ".join(
        f"{listing([name for name in variables if variables[name] == why])} ({why})"
        for why in dict.fromkeys(variables.values())
    )


def _broken_chains(chains: Sequence[Finding], rest: Sequence[Finding] | None) -> str:
    others = "no chain is left to test" if rest is None else f"the rest: {reason(rest) or 'pass'}"
    return f"{some_chains(chains)}; {others}"


def _stalled(
    chain: str,
    first: int,
    last: int,
    count: int,
    length: int,
    parameters: Sequence[str],
    whole: bool,
    values: Mapping[str, float],
) -> str:
    who = chain if whole else f"{listing(parameters)} in {chain}"
    where = ", ".join(f"{name} = {value:.3g}" for name, value in values.items())
    stuck = f", stuck at {where}" if where else ""
    return f"{who} stood still from draw {first} to {last} ({count} of {length}){stuck}"


def _on_a_bound(
    count: int, length: int, chain: str, parameters: Sequence[str], library: str | None
) -> str:
    stored = 'idata_kwargs={"include_transformed": True}'
    remedy = {
        "PyMC": f"store the unconstrained values: sample with {stored}",
        "Bambi": f"store the unconstrained values: fit with {stored}",
        "NumPyro": "sample in double precision, after numpyro.enable_x64()",
        None: f"store the unconstrained values (in PyMC, with {stored})",
    }.get(library, "use CmdStan's diagnostic files, which hold the unconstrained values")
    return (
        f"{count} of {length} draws in {chain} were rounded onto a bound{aside(parameters)}; "
        + remedy
    )


def _uneven_weights(
    used: int, total: int, needed: int, pareto_k: float, heavy: bool, nested: bool
) -> str:
    fitted = "" if math.isnan(pareto_k) else f" (Pareto k {pareto_k:.2f})"
    left = f"the weights leave {used:,} of {total:,} draws to test{fitted}"
    if heavy or (used < needed / 10 and not nested):
        return f"{left}, and larger ones are likely unseen; use a wider proposal, or MCMC"
    more = "live points, or pass several runs as chains" if nested else "draws"
    return f"{left}, and it needs {needed}; take {math.ceil(1.5 * needed / used)} times the {more}"


def _weighted_draws(name: str | None, used: int, total: int, nested: bool) -> str:
    by = "weight" if name is None else repr(name)
    why = " More would show the noise of nested sampling itself." * nested
    return f"The test used {used:,} of {total:,} draws, chosen at random by {by}.{why}"


HINTS: dict[str, Callable[..., str]] = {
    "stalled": lambda: "look for a funnel or a bound there, and see advise()",
    "low power": lambda chains_disagree: (
        "the chains disagree there, so see R-hat" if chains_disagree else "draw more"
    ),
    "too few effective draws": lambda: "draw more",
    "too few mode switches": lambda: "draw more",
}
"""What to do about a row, where no better advice is at hand."""

REASONS: dict[str, Callable[..., str]] = {
    "mismatch": errors_wording.mismatch,
    **region_wording.REASONS,
    "frozen": lambda chain, parameters: f"{chain} never moved{aside(parameters)}",
    "non-finite draws": lambda count, length, chain, parameters: (
        f"{count} of {length} draws in {chain} are NaN or infinite{aside(parameters)}"
    ),
    "non-finite scores": lambda count, length, chain, parameters: (
        f"{count} of {length} scores in {chain} are NaN or infinite{aside(parameters)}"
    ),
    "outside the support": lambda count, length, chain, parameters: (
        f"{count} of {length} draws in {chain} have zero density{aside(parameters)}"
    ),
    "overflow": lambda chain, parameters: (
        f"draws or scores in {chain} are too large to compute with{aside(parameters)}"
    ),
    "on a bound": _on_a_bound,
    "copied chain": lambda chain, original: (
        f"{chain} is identical to {original}, so it is left out"
    ),
    "repeated draws": lambda share: (
        f"{share:.0%} of the draws are copies of distant ones, as after resampling; test the "
        "draws from before it"
    ),
    "rounded draws": lambda parameters: (
        f"the draws of {listing(parameters)} have too few digits for their spread; sample in "
        "double precision and save all digits, or centre the parameter"
    ),
    "Stein-thinned": lambda: "these draws were chosen to have a low KSD; test the whole trace",
    "hard bound": lambda variables: (
        f"the density drops to zero near the draws of {listing(variables)}, which makes correct "
        "draws look wrong; bound the prior instead, or leave it out with var_names"
    ),
    "jump": lambda variables: (
        f"the density jumps along {listing(variables)}, which makes correct draws look wrong; "
        "leave it out with var_names"
    ),
    "wrong gradient": lambda variables: (
        f"the model's gradient for {listing(variables)} is not the slope of its log density"
    ),
    "no gradient": lambda variables: f"the model has no gradient for {listing(variables)}",
    "nothing to test": lambda: "no variable has a usable score, and none could be moved",
    "too few effective draws": lambda length, time, blocks, needed: (
        f"{counted(length, 'draw')} with an autocorrelation time of about {time:.0f} "
        f"{'makes' if length == 1 else 'make'} {counted(blocks, 'independent block')}, and the "
        f"test needs {needed}"
    ),
    "short chain": lambda: "too short to be judged alone, so the pooled row speaks for it",
    "heavy tails": _heavy_tails,
    "not tested": _not_tested,
    "broken chains": _broken_chains,
    "stalled": _stalled,
    "low power": lambda parameters, effective_draws: (
        f"{listing(parameters)} could not be judged, with as few as {effective_draws:.0f} "
        "effective draws"
    ),
    "dependent chains": lambda parameter, correlation: (
        f"the chains move together (correlation about {correlation:.1g} in {parameter}), as when "
        "they share a seed; the p-values allow for that, but R-hat, ESS and standard errors do not"
    ),
    "uneven weights": _uneven_weights,
}
"""What a row's reason can hold. Each starts with its cause, a heading of the troubleshooting
page."""

REMARKS: dict[str, Callable[..., str]] = {
    "tolerance not applied": lambda parameter, doubt, has_model: (
        f"The tolerance was not applied, since the estimates for {parameter} are rough: "
        f"{reason(doubt)}. "
        + (
            "Compare with a long NUTS run instead."
            if has_model
            else "Pass the model to measure them."
        )
    ),
    "rough": lambda doubt: f"rough: {reason(doubt)}",
    "chains left out": lambda chains: f"chains left out: {some_chains(chains)}",
    "too few effective draws for a band": lambda: "too few effective draws for a band",
    "slow mixing": lambda: "mixes too slowly to tell bias from noise; ksd_se is too small",
    "weighted draws": _weighted_draws,
    "moves ignore weights": lambda: (
        "The stored tests of modes and tails cannot use the trace's weights. The scores can, but "
        "pass the model to test all of the weighted sample."
    ),
    "thinning ignores weights": lambda: (
        "thin cannot use the trace's weights: it chooses among all draws by their scores, and the "
        "result needs no weights. Pass log_weights=False to silence this."
    ),
    "short chains": lambda chains, length: (
        f"The {chains:,} chains of {counted(length, 'draw')} were tested together."
    ),
    "cut short": lambda account: f"The run was cut short. {account}",
    "scaled latent": lambda variables: (
        f"A scale or mask handler is around the constrained site {listing(variables)}. NumPyro's "
        "samplers then apply it to the Jacobian too, so they do not draw from log_density. The "
        "draws were tested against the samplers' density. To weigh the prior alone, use a factor."
    ),
    "not constrained": lambda variables: (
        f"A Stan executable cannot undo the transform of {listing(variables)}, so any place or "
        "error there is given on the unconstrained scale, or left out."
    ),
    "rank in doubt": lambda: "Its KSD and rank do not measure the sampler",
    **advice.REMARKS,
    **errors_wording.REMARKS,
    **check_wording.REMARKS,
    **region_wording.REMARKS,
}
"""The notes of tables and the sentences of reports, which stand without their cause."""

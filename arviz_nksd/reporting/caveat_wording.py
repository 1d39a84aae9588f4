"""Sentences about what a p-value does not show, and about figures that are close to a limit."""

from collections.abc import Callable, Mapping, Sequence

from arviz_nksd.reporting.phrases import listing

MOST_DECIMALS = 12


def beside_limit(value: float, limit: float, decimals: int) -> str:
    """Round `value` to `decimals` places, or to as many more as keep it on its side of `limit`."""
    for places in range(decimals, MOST_DECIMALS):
        shown = round(value, places)
        if (shown > limit, shown < limit) == (value > limit, value < limit):
            break
    return f"{value:.{places}f}"


def counted(number: int, noun: str) -> str:
    """Put a number before a noun, in the plural unless it is one."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def high_rhat(value: float, parameter: str, limit: float, chains: int) -> str:
    """Say what a high R-hat means, which for one chain compares its halves."""
    who = "the chains" if chains > 1 else "the two halves of the chain"
    return (
        f"R-hat is {beside_limit(value, limit, 3)} for {parameter}, above {limit:g}: {who} "
        "disagree. Sample for longer, and look for a second mode or a funnel."
    )


def _stalled(
    chain: str,
    first: int,
    last: int,
    count: int,
    length: int,
    parameters: Sequence[str],
    whole: bool,
    place: Mapping[str, float],
) -> str:
    who = chain if whole else f"{listing(parameters)} in {chain}"
    where = ", ".join(f"{name} = {value:.3g}" for name, value in place.items())
    return (
        f"{who} stood still from draw {first} to {last} ({count} of {length}), stuck at {where}; "
        "look for a funnel or a bound there, and use a smaller step or reparameterise"
    )


def _low_power(parameters: Sequence[str], effective_draws: float, chains_disagree: bool) -> str:
    advice = "the chains disagree there, so see R-hat" if chains_disagree else "draw more"
    return (
        f"{listing(parameters)} could not be judged, with as few as {effective_draws:.0f} "
        f"effective draws; {advice}"
    )


REMARKS: dict[str, Callable[..., str]] = {
    "rank in doubt": lambda: "Its KSD and rank do not measure the sampler",
}

REASONS: dict[str, Callable[..., str]] = {
    "stalled": _stalled,
    "low power": _low_power,
    "dependent chains": lambda parameter, correlation: (
        f"the chains move together (correlation about {correlation:.1g} in {parameter}), as when "
        "they share a seed; the p-values allow for that, but R-hat, ESS and standard errors do not"
    ),
    "weighted draws": lambda name, effective_draws: (
        f"the trace holds importance weights ({name!r}), which the test cannot use; resample far "
        f"fewer than {effective_draws:.0f} draws by weight, drop the weights, and test those"
    ),
}

"""What weakens the Stein test: too few effective draws, heavy tails and dependent chains."""

from collections.abc import Sequence
from dataclasses import replace

from arviz_nksd.causes.cause import Meaning, Rank, note, reason_for, remark_on
from arviz_nksd.causes.mixing import NOT_MIXED
from arviz_nksd.causes.phrases import counted, listing

TOO_FEW = replace(NOT_MIXED, order=2, hint="draw more")


@reason_for("too few effective draws", "inconclusive", TOO_FEW)
def too_few_draws(length: int, time: float, blocks: int, needed: int) -> str:
    return (
        f"{counted(length, 'draw')} with an autocorrelation time of about {time:.0f} "
        f"{'makes' if length == 1 else 'make'} {counted(blocks, 'independent block')}, and the "
        f"test needs {needed}"
    )


@remark_on("too few effective draws for a band", "inconclusive", NOT_MIXED)
def no_band() -> str:
    return "too few effective draws for a band"


@reason_for("short chain", "inconclusive", NOT_MIXED)
def short_chain() -> str:
    return "a chain that is too short to be judged alone is judged with all the others"


def _see_r_hat(chains_disagree: bool) -> str:
    return "the chains disagree there, so see R-hat" if chains_disagree else "draw more"


@reason_for("low power", meaning=replace(NOT_MIXED, order=3, hint=_see_r_hat))
def low_power(parameters: Sequence[str], effective_draws: float, chains_disagree: bool) -> str:
    return (
        f"{listing(parameters)} could not be judged, with as few as {effective_draws:.0f} "
        "effective draws"
    )


HEAVY_TAILS = Meaning(
    Rank.LENGTH,
    "A few scores are so large that the Stein test cannot judge these draws.",
    "Look for a funnel, a bounded variable with no transform, or a far start to discard.",
    order=4,
)


@reason_for("heavy tails", meaning=HEAVY_TAILS)
def heavy_tails(parameters: Sequence[str], pareto_k: float, outcome: str = "estimates") -> str:
    consequence = {
        "fail": "read this with care",
        "inconclusive": "the test cannot tell",
        "pass": "the test has less power",
        "estimates": "estimates are noisy",
    }[outcome]
    scores = f"the scores of {listing(parameters)}"
    return f"{scores} have Pareto k up to {pareto_k:.2f}, so {consequence}"


@reason_for("dependent chains")
def dependent_chains(parameter: str, correlation: float) -> str:
    return (
        f"the chains move together (correlation about {correlation:.1g} in {parameter}), as when "
        "they share a seed; the p-values allow for that, but R-hat, ESS and standard errors do not"
    )


slow_mixing = note("slow mixing", "mixes too slowly to tell bias from noise; ksd_se is too small")
rank_in_doubt = note("rank in doubt", "Its KSD and rank do not measure the sampler")

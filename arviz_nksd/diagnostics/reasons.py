"""The wording of every reason. Each starts with a heading of docs/troubleshooting.md."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

from arviz_nksd.core.regression import Estimates

Verdict = Literal["pass", "fail", "inconclusive"]

TEMPLATES = {
    "mismatch": "{details}",
    "frozen": "{chain} never moved{names}",
    "non-finite draws": "{count} of {length} draws in {chain} are NaN or infinite{names}",
    "non-finite scores": "{count} of {length} scores in {chain} are NaN or infinite{names}",
    "outside the support": "{count} of {length} draws in {chain} have zero density{names}",
    "overflow": "draws or scores in {chain} are too large to compute with{names}",
    "on a bound": (
        "{count} of {length} draws in {chain} were rounded onto a bound{names}; store the "
        "unconstrained values when sampling"
    ),
    "copied chain": "{chain} is identical to {original}, so it is left out",
    "repeated draws": (
        "{share:.0%} of the draws are copies of distant ones, as after resampling; test the "
        "draws from before it"
    ),
    "Stein-thinned": "these draws were chosen to have a low KSD; test the whole trace",
    "hard bound": (
        "the density drops to zero near the draws of {names}, which makes correct draws look "
        "wrong; bound the prior instead, or leave it out with var_names"
    ),
    "jump": (
        "the density jumps along {names}, which makes correct draws look wrong; leave it out "
        "with var_names"
    ),
    "wrong gradient": "the model's gradient for {names} is not the slope of its log density",
    "too few effective draws": (
        "{length} draws with an autocorrelation time of about {time:.0f} make {count} "
        "independent blocks, and the test needs {needed}; draw more"
    ),
    "heavy tails": "the scores of {names} have Pareto k up to {k:.2f}, so {consequence}",
    "not tested": "{details}",
    "broken chains": "{names}; {rest}",
}


class Finding(NamedTuple):
    """A verdict, and why."""

    verdict: Verdict
    reason: str

    @property
    def is_mismatch(self) -> bool:
        """Whether the test itself rejected the row."""
        return heading(self.reason) == "mismatch"

    @property
    def is_copy(self) -> bool:
        """Whether the chain is set aside only for being a copy of another."""
        return heading(self.reason) == "copied chain"


def heading(reason: str) -> str:
    """Give the first heading of a reason."""
    return reason.split(":")[0]


def say(topic: str, **facts: object) -> str:
    """Word a reason."""
    return f"{topic}: {TEMPLATES[topic].format(**facts)}"


def listing(names: Sequence[str], most: int = 4) -> str:
    """List a few names, and count the rest."""
    if len(names) <= most + 1:
        return ", ".join(names)
    return f"{', '.join(names[:most])} and {len(names) - most} more"


def sentences(parts: Iterable[str]) -> str:
    """Join the reasons that are not empty."""
    return ". ".join(filter(None, parts))


def worst_verdict(verdicts: Iterable[str]) -> Verdict:
    """Let a failure outweigh doubt, and doubt outweigh a pass."""
    found = set(verdicts)
    return "fail" if "fail" in found else "inconclusive" if "inconclusive" in found else "pass"


def left_out(variables: Mapping[str, str]) -> str:
    """Name the free variables that the test holds fixed."""
    details = "; ".join(
        f"{listing([name for name in variables if variables[name] == why])} ({why})"
        for why in dict.fromkeys(variables.values())
    )
    return say("not tested", details=details) if variables else ""


def mismatch(label: str, estimates: Estimates, position: int) -> str:
    """Name the worst coordinate, and say how it is wrong."""
    error, ratio = estimates.mean_error[position], estimates.sd_ratio[position]
    if not abs(error) + ratio < float("inf"):
        how = "its scores do not pull the draws back to a centre"
    else:
        how = f"mean off by {error:+.2f} sd, sd {ratio:.2f} times the posterior's"
        how += ", shape differs" if estimates.shape_stands_out[position] else ""
    if estimates.p_adjusted[position] <= 0.05:
        return say("mismatch", details=f"worst is {label} ({how})")
    return say(
        "mismatch",
        details=f"no single parameter stands out, so suspect their dependence or many small "
        f"errors; closest is {label} ({how})",
    )

"""Draws that do not follow the model, and the fault that this is put down to."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from arviz_nksd.adapters.traces.kinds import DrawKind
from arviz_nksd.adapters.traces.run import HIGH_ACCEPTANCE, Run
from arviz_nksd.causes.cause import Meaning, Rank, reason_for
from arviz_nksd.causes.options import option
from arviz_nksd.causes.phrases import figure, fill

SHAPES = {
    "heavier tails": "a sharper peak and heavier tails than",
    "lighter tails": "a flatter top and lighter tails than",
    "right skew": "more skew to the right than",
    "left skew": "more skew to the left than",
}


def _figures(mean_error: float, sd_ratio: float, shape_differs: bool, lower_bound: bool) -> str:
    if not math.isfinite(mean_error + sd_ratio):
        return "its scores do not pull the draws back to a centre"
    if lower_bound:
        bounds = []
        if mean_error:
            bounds.append(f"mean off by at least {figure(mean_error, 2, '+')} sd")
        if sd_ratio != 1:
            side = "most" if sd_ratio < 1 else "least"
            bounds.append(f"sd at {side} {figure(sd_ratio, 2)} times the posterior's")
        return ", ".join(bounds) or "by an amount that could not be measured"
    off_by = figure(mean_error, 2, "+")
    figures = f"mean off by {off_by} sd, sd {figure(sd_ratio, 2)} times the posterior's"
    return figures + (", shape differs" if shape_differs else "")


def _correlation(parameters: Sequence[str], in_draws: float, in_posterior: float) -> str:
    digits = 2 if abs(in_draws - in_posterior) >= 0.02 else 4
    return (
        f"{parameters[0]} and {parameters[1]} have correlation {in_draws:z.{digits}f} in the "
        f"draws, but {in_posterior:z.{digits}f} in the posterior"
    )


def _moves(parameter: str, feature: str, too_high: bool, partner: str | None) -> str:
    if partner is not None:
        return f"the draws of {parameter} depend on {partner} in a way that the posterior does not"
    if feature == "location":
        how = "its draws are too " + ("high" if too_high else "low")
    elif feature == "scale":
        how = "its draws are too " + ("spread out" if too_high else "concentrated")
    else:
        how = "its draws have the wrong distribution"
    return f"worst is {parameter} ({how}, given the other variables)"


def _unnamed(statistics: Mapping[str, str], parameter: str, figures: str) -> str:
    if "dependence" in statistics.values():
        conclusion = "suspect the dependence between parameters"
    else:
        conclusion = "the fault is in finer detail"
    return (
        f"no mean, sd, correlation or shape stands out, so {conclusion}; closest is {parameter} "
        f"({figures})"
    )


FAULTS: dict[str, Callable[..., str]] = {
    "parameter": lambda parameter, figures: f"worst is {parameter} ({figures})",
    "unmeasured": lambda: "the draws do not follow the model",
    "moves": _moves,
    "correlation": _correlation,
    "shape": lambda parameters, kind: (
        f"the draws of {parameters[0]} have {SHAPES[kind]} the posterior"
    ),
    "shapes": lambda kind: (
        f"no one parameter is to blame, but together the draws have {SHAPES[kind]} the posterior"
    ),
    "many small errors": lambda count, typical_mean_error, typical_sd_ratio: (
        f"many small errors, with no one culprit (of {count:,} parameters, the median one has its "
        f"mean off by {figure(typical_mean_error, 2)} sd, and {figure(typical_sd_ratio, 2)} times "
        "the posterior's sd)"
    ),
    "unnamed": _unnamed,
}
"""What a mismatch can be put down to."""
CHECK_THE_WEIGHTS = dict.fromkeys(
    (kind for kind in DrawKind if kind.is_weighted),
    "Check the weights, and that the unweighted draws reach all of the posterior.",
)


def _after_a_mismatch(run: Run) -> str:
    """Blame the sampler, unless it is NUTS, which is exact if it runs for long enough."""
    if not run.is_hamiltonian:
        return "See parameters() for the errors, then improve or replace the sampler."
    why = "NUTS has no bias of its own, so this is chance, or a region that it enters too seldom."
    steps = ""
    if not run.has_small_steps:
        steps = f" and {option(run, 'target_accept', HIGH_ACCEPTANCE) or 'smaller steps'}"
    return (
        f"{why} Sample again, with another seed{steps}. If the mismatch comes back, see "
        "parameters() for where it is, and make sure that the draws came from this very model."
    )


MISMATCH = Meaning(
    Rank.MISMATCH,
    "The draws do not follow the model.",
    _after_a_mismatch,
    step_by_kind={**CHECK_THE_WEIGHTS, DrawKind.SHORT_CHAINS: "Warm up for longer."},
)


@reason_for("mismatch", "fail", MISMATCH)
def mismatch(fault: str = "unmeasured", rough: bool = False, **facts: Any) -> str:
    """Say what is wrong, and mark figures that may be far off. Each fault has its own facts."""
    figures = fill(_figures, facts) if "mean_error" in facts else ""
    text = fill(FAULTS[fault], {**facts, "figures": figures})
    has_figures = fault in ("parameter", "correlation", "many small errors", "unnamed")
    if not (rough and has_figures):
        return text
    if facts["lower_bound"]:
        return f"{text}; the error was measured only as a lower bound"
    return f"{text}; rough: without the model, the figures and the blame may be far off"

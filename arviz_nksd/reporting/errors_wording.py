"""Sentences about the errors of parameters."""

import math
from collections.abc import Callable


def mismatch(
    parameter: str, mean_error: float, sd_ratio: float, shape_differs: bool, stands_out: bool
) -> str:
    """Name the worst parameter, and say how it is wrong."""
    if math.isfinite(mean_error + sd_ratio):
        how = f"mean off by {mean_error:+.2f} sd, sd {sd_ratio:.2f} times the posterior's"
        how += ", shape differs" if shape_differs else ""
    else:
        how = "its scores do not pull the draws back to a centre"
    if stands_out:
        return f"worst is {parameter} ({how})"
    return (
        "no single parameter stands out, so suspect their dependence or many small errors; "
        f"closest is {parameter} ({how})"
    )


REMARKS: dict[str, Callable[..., str]] = {
    "regressed alone": lambda: (
        "each coordinate was regressed alone, so errors may be blamed on correlated ones"
    ),
    "not normal": lambda: "the posterior is far from normal here",
    "too far": lambda: "the draws are too far from the posterior to measure it well",
}

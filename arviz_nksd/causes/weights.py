"""What importance weights leave of the draws."""

import math

from arviz_nksd.causes.cause import Meaning, Rank, note, reason_for, remark_on
from arviz_nksd.causes.chains import INPUT
from arviz_nksd.causes.phrases import beside_limit

MARGIN = 1.5
"""The advice asks for this many times the draws that would just be enough."""
UNEVEN = Meaning(
    Rank.UNTESTABLE,
    "The weights are too uneven for this many draws.",
    "Take more draws, or draw them closer to the posterior.",
)


@reason_for("uneven weights", "inconclusive", UNEVEN)
def uneven_weights(
    effective_size: float,
    pareto_k: float,
    used: int,
    total: int,
    heavy: bool,
    nested: bool,
    needed: int,
) -> str:
    fitted = "" if math.isnan(pareto_k) else f" (Pareto k {pareto_k:.2f})"
    left = f"the weights leave {used:,} of {total:,} draws to test{fitted}"
    is_far_too_few = used < needed / 10 and not nested
    if heavy or is_far_too_few:
        return f"{left}, and larger ones are likely unseen; use a wider proposal, or MCMC"
    more = "live points, or pass several runs as chains" if nested else "draws"
    factor = math.ceil(MARGIN * needed / used)
    return f"{left}, and it needs {needed}; take {factor} times the {more}"


@remark_on("low ESS of weights", "inconclusive", UNEVEN, criterion="ess")
def low_ess(value: float, limit: float) -> str:
    return f"The weights leave an ESS of {beside_limit(value, limit, 0)}, below {limit:g}."


@remark_on("weighted draws", criterion=INPUT)
def weighted_draws(
    name: str | None, used: int, total: int, effective_draws: float, nested: bool
) -> str:
    by = "weight" if name is None else repr(name)
    text = f"The test used {used:,} of {total:,} draws, chosen at random by {by}."
    if nested:
        text += (
            " The weights look like those of nested sampling, whose own noise more draws would "
            "show, and for which R-hat and stalls mean nothing."
        )
    return text


@remark_on("rough errors")
def rough_errors(
    one_run: bool, heavy: bool, pareto_k: float, largest: float, widening: float
) -> str:
    if one_run:
        why = (
            "one run of nested sampling does not show how much its points depend on each other; "
            "pass several runs as chains"
        )
    elif heavy:
        why = f"the weights have a Pareto k of {pareto_k:.2f}, above 0.5"
    else:
        why = f"one draw has {largest:.1%} of the weight, and larger ones may be unseen"
    return f"The errors are rough, and were made {widening:.1f} times as wide, since {why}"


ignored_by_moves = note(
    "moves ignore weights",
    "The stored tests of modes and tails cannot use the trace's weights. The scores can, but pass "
    "the model to test all of the weighted sample.",
)
ignored_by_thinning = note(
    "thinning ignores weights",
    "thin cannot use the trace's weights: it chooses among all draws by their scores, and the "
    "result needs no weights. Pass log_weights=False to silence this.",
)

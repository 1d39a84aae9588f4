"""What only the loop can find, since it sees several runs, or is stopped between them."""

from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.causes.cause import Meaning, Rank, remark_on
from arviz_nksd.causes.geometry import smaller_steps
from arviz_nksd.causes.phrases import percent
from arviz_nksd.causes.regions import tail_place

LOOP = "loop"
"""The criterion of the notes on what the loop could not do."""


def _reach_the_neck(run: Run) -> str:
    return f"Do not rely on the draws near that tail. {smaller_steps(run)}"


UNCONFIRMED = Meaning(
    Rank.GEOMETRY,
    "An earlier round missed a neck, and these draws cannot be shown to visit it often enough.",
    _reach_the_neck,
    order=3,
)
UNCHECKED = Meaning(
    Rank.UNTESTABLE,
    "The draws were not checked.",
    "Run check() on them before you use them, or sample again.",
)


@remark_on("tail not confirmed", "inconclusive", UNCONFIRMED)
def tail_not_confirmed(
    parameter: str,
    side: str,
    value: float,
    share: float,
    mass: float,
    error: float,
    is_too_noisy: bool,
) -> str:
    place = tail_place(parameter, side, value, elements=1)
    why = "That is too far apart to be chance."
    if is_too_noisy:
        why = "These figures are too rough to show that they agree."
    return (
        f"An earlier round missed a tail of {parameter}. About {percent(mass)} of the posterior "
        f"lies {place}, and {percent(share)} of these draws do, with an error of "
        f"{percent(error)} in the difference. {why}"
    )


@remark_on("not checked", "inconclusive", UNCHECKED)
def not_checked(why: str) -> str:
    return f"The draws were not checked, since {why}."


@remark_on("remedy not applied", criterion=LOOP)
def remedy_not_applied(remedy: str, why: str) -> str:
    return f"The loop could not {remedy}, since {why}."


@remark_on("loop interrupted", criterion=LOOP)
def loop_interrupted(number: int) -> str:
    return f"Round {number} was stopped by KeyboardInterrupt, so the best finished round is kept."


@remark_on("left alone", criterion=LOOP)
def left_alone(variable: str, why: str) -> str:
    return f"{variable} was left alone, since {why}."

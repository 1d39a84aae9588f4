"""Modes that the draws weigh wrongly, tails that they miss, and what was not looked for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypedDict, Unpack

from arviz_nksd.causes.cause import Meaning, Rank, note, reason_for, remark_on
from arviz_nksd.causes.phrases import SMALLEST_SHOWN, counted, listing, percent

SEARCHED = {
    "modes": "modes and unvisited tails",
    "tails": "unvisited tails",
    "dependence": "dependence between discrete variables",
}


class ModeFacts(TypedDict):
    """A mode, as one row sees it. See `ModeMass`."""

    mode: int
    where: str
    share: float
    mass: float
    mass_se: float
    mass_at_most: float
    switches: int
    tested: bool
    found_by: list[str]


class TailFacts(TypedDict):
    """An unvisited tail. See `TailMass`."""

    parameter: str
    side: str
    value: float
    elements: int
    mass: float
    mass_se: float


class NearDivergences(TypedDict):
    """What the search for unvisited mass found near the divergences."""

    tail: TailFacts | None
    near: bool
    """Whether the divergences gather near that tail."""
    looked: bool
    selected: bool
    """Whether the user left some variables out."""
    partial: list[str]
    """Why the search was not whole."""
    necks: int


def _mass(mass: float) -> str:
    """Word an estimated mass, which is never said to be all of the posterior."""
    if SMALLEST_SHOWN <= mass <= 1 - SMALLEST_SHOWN:
        return f"about {percent(mass)}"
    return percent(min(mass, 1 - SMALLEST_SHOWN / 2))


def tail_place(parameter: str, side: str, value: float, elements: int) -> str:
    """Say where a tail begins, or the tails of several `elements` of a variable."""
    if elements > 1:
        last = "lowest" if side == "below" else "highest"
        return f"some element of {parameter} {side} its {last} draw"
    return f"{side} {parameter} = {value:z.3g}"


def _lies_in(tail: TailFacts) -> str:
    verb = "has" if tail["elements"] > 1 else "lies"
    return f"{verb} {tail_place(tail['parameter'], tail['side'], tail['value'], tail['elements'])}"


def describe_tail(tail: TailFacts, second: TailFacts | None = None) -> str:
    """Say how much lies where no chain went."""
    worst = f"{_mass(tail['mass'])} of the posterior {_lies_in(tail)}, where no chain went"
    return f"{worst}; another {percent(second['mass'])} {_lies_in(second)}" if second else worst


def near_divergences(search: NearDivergences, tail_is_told: bool = False) -> str:
    """Say what was found near the divergences, without the tail itself if that is told already."""
    why_partial = search["partial"][0] if search["partial"] else ""
    if search["tail"] and tail_is_told:
        how = "gather" if search["near"] else "do not clearly gather"
        more = f" There may be more tails, since {why_partial}." if why_partial else ""
        return f"They {how} near that tail.{more}"
    if search["tail"]:
        how = " near them" if search["near"] else ", though they do not clearly gather near it"
        more = f" There may be more, since {why_partial}." if why_partial else ""
        return f"Unvisited mass was found{how}: {describe_tail(search['tail'])}.{more}"
    if not search["looked"]:
        return "Without the model or its stored moves, no unvisited mass could be looked for."
    if why_partial:
        return f"The search for unvisited mass near them was partial: {why_partial}."
    if not search["necks"]:
        return "They show no funnel, so unvisited mass near them could not be looked for."
    scope = " in the selected variables" if search["selected"] else ""
    tails = counted(search["necks"], "suspect tail")
    return f"No unvisited mass was found near them{scope}, in {tails}."


MISSED = Meaning(
    Rank.MODES,
    "The chains missed a mode of the posterior.",
    "See regions(), and start some chains there.",
)
MINOR = Meaning(
    Rank.MODES,
    "Some chains are caught in a mode that holds almost none of the posterior.",
    "Drop each chain in that mode, or start it elsewhere.",
    order=1,
)
SEVERAL = Meaning(
    Rank.MODES,
    "The posterior has several modes, and the chains do not move freely between them.",
    "See regions() for the masses. SMC or tempering moves between modes.",
    order=2,
)
UNLIKE = replace(
    SEVERAL, order=3, step="Sum over any discrete variable that differs between them, or use SMC."
)


@reason_for("missed mode", "fail", MISSED)
def missed_mode(**mode: Unpack[ModeFacts]) -> str:
    who = "that no chain found"
    if mode["found_by"]:
        who = f"that only {listing(mode['found_by'])} found, which could not be used"
    text = f"{_mass(mode['mass'])} of the posterior lies in a mode ({mode['where']}) {who}"
    if not mode["tested"]:
        text += ", as the stored hunt shows; only a call that hunts fails for it"
    return text


@reason_for("minor mode", "fail", MINOR)
def minor_mode(**mode: Unpack[ModeFacts]) -> str:
    most = mode["mass_at_most"]
    amount = f"at most {percent(most)}" if most >= SMALLEST_SHOWN else percent(most)
    return f"its mode ({mode['where']}) holds {amount} of the posterior"


@reason_for("wrong mode weights", "fail", SEVERAL)
def wrong_mode_weights(**mode: Unpack[ModeFacts]) -> str:
    return (
        f"{percent(mode['share'])} of the draws are in a mode ({mode['where']}) that holds "
        f"{_mass(mode['mass'])} of the posterior"
    )


@reason_for("modes not weighed", "inconclusive", UNLIKE)
def modes_not_weighed(**mode: Unpack[ModeFacts]) -> str:
    unknown = f"the mass of one ({mode['where']}) could not be measured"
    return f"the chains stay in different modes, and {unknown}"


@reason_for("too few mode switches", "inconclusive", replace(SEVERAL, order=4, hint="draw more"))
def too_few_switches(**mode: Unpack[ModeFacts]) -> str:
    doubt = f"with {mode['switches']} switches in or out of it, that may be chance"
    return f"{wrong_mode_weights.sentence(**mode)}; {doubt}"


@reason_for("symmetry")
def symmetry(places: Sequence[str]) -> str:
    return (
        f"{len(places)} modes ({places[0]}; {places[1]}) are the same but for labels or signs, so "
        "their weights were not tested"
    )


@remark_on("mirror image")
def mirror_image(count: int) -> str:
    alike = "that differ only in labels or signs"
    return f"symmetry: this row stands for {count} or more modes {alike}"


@reason_for("not searched")
def not_searched(what: str, why: str) -> str:
    return f"the test of {SEARCHED.get(what, what)} is incomplete, since {why}"


@reason_for("not moved")
def not_moved(chains: Sequence[str]) -> str:
    return (
        f"modes, tails and steps were tested without {listing(chains)}, where a variable that is "
        "not under test is frozen or not finite"
    )


@reason_for("density raised")
def density_raised(points: int, first: str) -> str:
    return (
        f"the model raised an exception at {counted(points, 'point')} away from the draws, first "
        f"{first}; those count as zero density, so any mass there was not seen"
    )


@remark_on("no moves")
def no_moves(weighted: bool) -> str:
    stored = "" if weighted else ", or a trace that add_scores has stored with it"
    return (
        "Modes and unvisited tails were not tested, since scores alone cannot show them. Pass the "
        f"model{stored}."
    )


@remark_on("no hunt")
def no_hunt(why: str) -> str:
    return f"Modes that no chain found were not hunted for: {why}."


@remark_on("smaller hunt")
def smaller_hunt(searched: int, asked: int) -> str:
    had = f"The stored hunt for modes had {counted(searched, 'start')}, not {asked}."
    return f"{had} A larger one needs the model."


@remark_on("shorter hunt")
def shorter_hunt(why: str) -> str:
    return f"The hunt for modes was limited: {why}."


masses_of_wrong_draws = note(
    "masses of wrong draws",
    "the draws do not fit the model where they are, so mass may lie around them that was not "
    "measured; see summary() and parameters()",
)
masses_of_untested_draws = note(
    "masses of untested draws",
    "the masses take the draws to be right where they are, which the Stein test could not judge; "
    "see summary()",
)

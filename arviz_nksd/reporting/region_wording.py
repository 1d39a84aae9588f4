"""Sentences about modes and tails."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from arviz_nksd.reporting.phrases import SMALLEST_SHOWN, counted, fill, listing, percent

SEARCHED = {
    "modes": "modes and unvisited tails",
    "tails": "unvisited tails",
    "dependence": "dependence between discrete variables",
}


def _mass(mass: float) -> str:
    plain = SMALLEST_SHOWN <= mass <= 1 - SMALLEST_SHOWN
    return f"about {percent(mass)}" if plain else percent(min(mass, 1 - SMALLEST_SHOWN / 2))


def tail_place(parameter: str, side: str, value: float, elements: int) -> str:
    """Say where a tail begins, or the tails of several `elements` of a variable."""
    if elements > 1:
        last = "lowest" if side == "below" else "highest"
        return f"some element of {parameter} {side} its {last} draw"
    return f"{side} {parameter} = {value:z.3g}"


def _lies_in_tail(parameter: str, side: str, value: float, elements: int) -> str:
    verb = "has" if elements > 1 else "lies"
    return f"{verb} {tail_place(parameter, side, value, elements)}"


def _tail(mass: float, **facts: Any) -> str:
    worst = f"{_mass(mass)} of the posterior {fill(_lies_in_tail, facts)}, where no chain went"
    if (second := facts.get("next_tail")) is None:
        return worst
    return f"{worst}; another {percent(second['mass'])} {fill(_lies_in_tail, second)}"


def _missed(where: str, mass: float, tested: bool, found_by: Sequence[str]) -> str:
    who = (
        f"that only {listing(found_by)} found, which could not be used"
        if found_by
        else "that no chain found"
    )
    stored = "" if tested else ", as the stored hunt shows; only a call that hunts fails for it"
    return f"{_mass(mass)} of the posterior lies in a mode ({where}) {who}{stored}"


def _weights(where: str, share: float, mass: float) -> str:
    return (
        f"{percent(share)} of the draws are in a mode ({where}) that holds {_mass(mass)} of the "
        "posterior"
    )


def _symmetry(places: Sequence[str]) -> str:
    return (
        f"{len(places)} modes ({places[0]}; {places[1]}) are the same but for labels or signs, so "
        "their weights were not tested"
    )


def _near_divergences(
    tail: Mapping[str, Any] | None,
    near: bool,
    looked: bool,
    selected: bool,
    partial: Sequence[str],
    necks: int,
) -> str:
    if tail is not None:
        how = " near them" if near else ", though they do not clearly gather near it"
        more = f" There may be more, since {partial[0]}." if partial else ""
        return f"Unvisited mass was found{how}: {fill(_tail, tail)}.{more}"
    if not looked:
        return "Without the model or its stored moves, no unvisited mass could be looked for."
    if partial:
        return f"The search for unvisited mass near them was partial: {partial[0]}."
    if not necks:
        return "They show no funnel, so unvisited mass near them could not be looked for."
    scope = " in the selected variables" * selected
    return f"No unvisited mass was found near them{scope}, in {counted(necks, 'suspect tail')}."


def _divergences(count: int, limit: int, unvisited: Mapping[str, Any] | None) -> str:
    near = "" if unvisited is None else f" {_near_divergences(**unvisited)}"
    return f"Divergences: {count}, above {limit}, so part of the posterior may be unexplored.{near}"


def near_divergences(unvisited: Mapping[str, Any], tail_is_told: bool) -> str:
    """Say what was found near the divergences, without the tail itself if that is told already."""
    if not (tail_is_told and unvisited["tail"]):
        text = _near_divergences(**unvisited)
        return text[0].lower() + text[1:]
    how = "gather" if unvisited["near"] else "do not clearly gather"
    more = "".join(f" There may be more tails, since {why}." for why in unvisited["partial"][:1])
    return f"they {how} near that tail.{more}"


def _no_moves(**facts: Any) -> str:
    stored = "" if facts.get("weighted") else ", or a trace that add_scores has stored with it"
    return (
        "Modes and unvisited tails were not tested, since scores alone cannot show them. Pass the "
        f"model{stored}."
    )


REASONS: dict[str, Callable[..., str]] = {
    "unvisited tail": _tail,
    "minor mode": lambda where, mass_at_most: (
        f"its mode ({where}) holds {'at most ' * (mass_at_most >= SMALLEST_SHOWN)}"
        f"{percent(mass_at_most)} of the posterior"
    ),
    "missed mode": _missed,
    "wrong mode weights": _weights,
    "too few mode switches": lambda where, share, mass, switches: (
        f"{_weights(where, share, mass)}; with {switches} switches in or out of it, that may be "
        "chance"
    ),
    "modes not weighed": lambda where: (
        f"the chains stay in different modes, and the mass of one ({where}) could not be measured"
    ),
    "symmetry": _symmetry,
    "not searched": lambda what, why: (
        f"the test of {SEARCHED.get(what, what)} is incomplete, since {why}"
    ),
    "not moved": lambda chains: (
        f"modes, tails and steps were tested without {listing(chains)}, where a variable that is "
        "not under test is frozen or not finite"
    ),
    "density raised": lambda points, first: (
        f"the model raised an exception at {counted(points, 'point')} away from the draws, first "
        f"{first}; those count as zero density, so any mass there was not seen"
    ),
}

REMARKS: dict[str, Callable[..., str]] = {
    "divergences": _divergences,
    "mass near divergences": lambda unvisited: (
        f"There were divergences. {_near_divergences(**unvisited)}"
    ),
    "no moves": _no_moves,
    "mirror image": lambda count: (
        f"symmetry: this row stands for {count} or more modes that differ only in labels or signs"
    ),
    "smaller hunt": lambda searched, asked: (
        f"The stored hunt for modes had {counted(searched, 'start')}, not {asked}. A larger one "
        "needs the model."
    ),
    "shorter hunt": lambda why: f"The hunt for modes was limited: {why}.",
    "masses of wrong draws": lambda: (
        "the draws do not fit the model where they are, so mass may lie around them that was not "
        "measured; see summary() and parameters()"
    ),
    "masses of untested draws": lambda: (
        "the masses take the draws to be right where they are, which the Stein test could not "
        "judge; see summary()"
    ),
    "no hunt": lambda why: f"Modes that no chain found were not hunted for: {why}.",
}

"""Small pieces of English that the sentences share."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from arviz_nksd.runtime.errors import listing

__all__ = ["listing"]

MOST_DECIMALS = 12
HUGE = 1e6
"""From this size on, a number is written with a power of ten."""
SMALLEST_SHOWN = 1e-4


def fill(template: Callable[..., str], facts: Mapping[str, Any]) -> str:
    """Call a template with the facts that it names, or with all if it takes ``**facts``."""
    code = template.__code__
    if code.co_flags & inspect.CO_VARKEYWORDS:
        return template(**facts)
    return template(**{name: facts[name] for name in code.co_varnames[: code.co_argcount]})


def printable(text: str) -> str:
    """Escape line breaks, and all else in a user's text that does not show as a character."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def in_full(names: Sequence[str]) -> str:
    """List all names, with "and" before the last."""
    if len(names) < 2:
        return "".join(names)
    return f"{', '.join(names[:-1])} and {names[-1]}"


def aside(names: Sequence[str]) -> str:
    """List names in brackets, after a space; empty if there are none."""
    return f" ({listing(names)})" if names else ""


def sentences(parts: Iterable[str]) -> str:
    """Join the parts that are not empty."""
    parts = [part for part in parts if part]
    return ". ".join([*(part.removesuffix(".") for part in parts[:-1]), *parts[-1:]])


def beside_limit(value: float, limit: float, decimals: int) -> str:
    """Round `value` to `decimals` places, or to as many more as keep it on its side of `limit`."""
    for places in range(decimals, MOST_DECIMALS):
        shown = round(value, places)
        if (shown > limit, shown < limit) == (value > limit, value < limit):
            break
    return figure(value, places)


def figure(value: float, decimals: int, sign: str = "") -> str:
    """Show a number to some `decimals`; or a huge one by two digits and a power of ten."""
    return f"{value:{sign}.1e}" if abs(value) >= HUGE else f"{value:{sign}.{decimals}f}"


def counted(number: int, noun: str) -> str:
    """Put a number before a noun, in the plural unless it is one."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def percent(share: float) -> str:
    """Show a share to the nearest percent, or with as many digits as tell it from 0 and 100."""
    if share < SMALLEST_SHOWN:
        return f"under {SMALLEST_SHOWN:.2%}"
    if share > 1 - SMALLEST_SHOWN:
        return "all" if share == 1 else f"over {1 - SMALLEST_SHOWN:.2%}"
    rest = min(share, 1 - share)
    if rest >= 0.0095:  # It rounds to 1% or more.
        return f"{share:.0%}"
    if rest >= 0.00095:
        return f"{share:.1%}"
    return f"{share:.2%}"

"""Small pieces of English that the sentences share."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any


def fill(template: Callable[..., str], facts: Mapping[str, Any]) -> str:
    """Call a template with the facts that it names, or with all if it takes ``**facts``."""
    code = template.__code__
    if code.co_flags & inspect.CO_VARKEYWORDS:
        return template(**facts)
    return template(**{name: facts[name] for name in code.co_varnames[: code.co_argcount]})


def listing(names: Sequence[str], most: int = 4) -> str:
    """List a few names, and count the rest."""
    if len(names) <= most + 1:
        return ", ".join(names)
    return f"{', '.join(names[:most])} and {len(names) - most} more"


def aside(names: Sequence[str]) -> str:
    """List names in brackets, after a space; empty if there are none."""
    return f" ({listing(names)})" if names else ""


def sentences(parts: Iterable[str]) -> str:
    """Join the parts that are not empty."""
    return ". ".join(filter(None, parts))

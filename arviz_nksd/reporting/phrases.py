"""Small pieces of English that the sentences share."""

from collections.abc import Iterable, Sequence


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

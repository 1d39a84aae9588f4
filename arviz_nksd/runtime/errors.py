"""The package's exception, and the checks of options and sizes that raise it."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any


class NKSDError(ValueError):
    """A request that cannot be met. The message names the cause and what to do.

    Examples
    --------
    >>> import arviz_nksd as az_nksd
    >>> try:
    ...     az_nksd.IMQ(beta=-1)
    ... except az_nksd.NKSDError as error:
    ...     print(error)
    beta must be a finite number above 0; got -1.
    """


def require_choice(name: str, value: Any, choices: Sequence[str | None]) -> None:
    """Refuse a value that is not one of `choices`."""
    if not isinstance(value, str | None) or value not in choices:
        raise NKSDError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def require_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> None:
    """Refuse a value that is not a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise NKSDError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    if int(value) > most:
        raise NKSDError(f"{name}={value:,} is above the limit of {most:,}. Ask for fewer.")


def require_between(name: str, value: Any, low: float, high: float = math.inf) -> None:
    """Refuse a value that is not a number strictly between `low` and `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        bound = f"a finite number above {low}" if high == math.inf else f"between {low} and {high}"
        raise NKSDError(f"{name} must be {bound}; got {value!r}.")


MAX_CHAINS = 8_192
MAX_LANDMARKS = 10_000
MAX_EXACT_DRAWS = 100_000
MAX_FULL_DIMENSIONS = 5_000
MAX_REPLICATES = 1_000_000
MAX_ARRAY_BYTES = 2 * 2**30


def require_memory(what: str, n_bytes: float, advice: str) -> None:
    """Refuse a working array larger than `MAX_ARRAY_BYTES`."""
    if n_bytes > MAX_ARRAY_BYTES:
        raise NKSDError(
            f"{what} would take {n_bytes / 2**30:,.1f} GiB of memory, above the limit of "
            f"{MAX_ARRAY_BYTES // 2**30} GiB. {advice}"
        )


def listing(names: Sequence[str], most: int = 4) -> str:
    """List a few names, and count the rest."""
    if len(names) <= most + 1:
        return ", ".join(names)
    return f"{', '.join(names[:most])} and {len(names) - most} more"

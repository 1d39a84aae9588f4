"""Sizes beyond which a request is refused before any work starts."""

from arviz_nksd.runtime.errors import NKSDError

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

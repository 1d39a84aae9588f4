"""All that can be found. Each cause has its name, verdict, facts, words and next step here."""

from arviz_nksd.causes import (
    chains,
    estimates,
    geometry,
    mismatch,
    mixing,
    power,
    regions,
    rounds,
    weights,
)

__all__ = [
    "chains",
    "estimates",
    "geometry",
    "mismatch",
    "mixing",
    "power",
    "regions",
    "rounds",
    "weights",
]

"""What the fits of Stan and of the libraries share."""

import zlib
from typing import Any, NamedTuple

from benchmarks.calibration.outside.steps import Step

COMMON = {"chains": 4, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
"""PyMC's default number of chains depends on the machine. The rest changes no draw."""


class Fit(NamedTuple):
    """The two arguments of `check`."""

    trace: Any
    model: Any


class Capped(BaseException):
    """A sampler used up its CPU time. It is no `Exception`, so that no library swallows it."""


def digest(*parts: object) -> str:
    """Name a file after what decides its content."""
    return f"{zlib.crc32(repr(parts).encode()):08x}"


def seed_of(model: str, step: Step | None) -> int:
    """Give a model one seed for its first fit, and one for whatever step follows."""
    return int(digest(model, step is None), 16) // 2

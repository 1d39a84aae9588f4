"""The kernel and coordinates in which a sample is measured."""

from dataclasses import dataclass, replace

import numpy as np

from arviz_nksd.core.draws.first_pass import measure_moments
from arviz_nksd.core.draws.moments import Moments, Product
from arviz_nksd.core.draws.sample import Points, Sample
from arviz_nksd.core.stein.kernels import IMQ, Kernel, Profile, kernel_profile, median_rows
from arviz_nksd.core.stein.precondition import (
    Precondition,
    Preconditioner,
    fit_preconditioner,
    products_needed,
)
from arviz_nksd.runtime.types import Ints


@dataclass(frozen=True)
class KernelFrame:
    """A kernel with its width fixed, and a map of draws into units of that width."""

    to_units: Preconditioner
    profile: Profile

    @property
    def unit(self) -> float:
        """What turns a squared KSD in units of the width into the paper's."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.profile.log_height) / self.profile.width**2)


@dataclass(frozen=True)
class LandmarkedSample:
    """A sample with all that a kernel on it needs."""

    sample: Sample
    moments: Moments
    precondition: Precondition
    landmarks: Points
    typical: Points
    """A few random draws, from which medians are taken."""

    def frame(self, kernel: Kernel = IMQ()) -> KernelFrame:
        """Fit the preconditioner, and the kernel's width. The draws must be finite."""
        preconditioner = fit_preconditioner(self.moments, self.precondition)
        profile = kernel_profile(kernel, preconditioner(*self.typical).draws)
        to_units = replace(preconditioner, scale=preconditioner.scale * profile.width)
        return KernelFrame(to_units, profile)


def place_landmarks(
    sample: Sample, rows: Ints, precondition: Precondition, products: tuple[Product, ...] = ()
) -> LandmarkedSample:
    """Make the first pass, with landmarks at `rows`, and any `products` that others will need."""
    products = tuple(dict.fromkeys((*products_needed(sample, precondition), *products)))
    moments = measure_moments(sample, np.concatenate([rows, median_rows(sample.size)]), products)
    return LandmarkedSample(
        sample,
        moments,
        precondition,
        landmarks=moments.picked.take(slice(len(rows))),
        typical=moments.picked.take(slice(len(rows), None)),
    )

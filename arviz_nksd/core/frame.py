"""The kernel and coordinates in which a sample is measured."""

from dataclasses import dataclass, replace

import numpy as np

from arviz_nksd.core.kernels import IMQ, Kernel, Profile, kernel_profile, median_rows
from arviz_nksd.core.precondition import (
    Precondition,
    Preconditioner,
    fit_preconditioner,
    products_needed,
)
from arviz_nksd.core.sample import Sample
from arviz_nksd.core.survey import Survey, survey_sample
from arviz_nksd.core.types import Floats, Ints


@dataclass(frozen=True)
class Frame:
    """A kernel with its width fixed, and a map of draws into units of that width."""

    to_units: Preconditioner
    profile: Profile

    @property
    def unit(self) -> float:
        """What turns a squared KSD in units of the width into the paper's."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.profile.log_height) / self.profile.width**2)


@dataclass(frozen=True)
class Surveyed:
    """A sample after its first pass, with some draws and their scores, shaped (2, draw, dim)."""

    sample: Sample
    survey: Survey
    precondition: Precondition
    landmarks: Floats
    for_median: Floats

    def frame(self, kernel: Kernel = IMQ()) -> Frame:
        """Fit the preconditioner, and the kernel's width. The draws must be finite."""
        preconditioner = fit_preconditioner(self.survey, self.precondition)
        draws, _ = preconditioner(*self.for_median)
        profile = kernel_profile(kernel, draws)
        return Frame(replace(preconditioner, scale=preconditioner.scale * profile.width), profile)


def first_pass(sample: Sample, landmark_rows: Ints, precondition: Precondition) -> Surveyed:
    """Survey `sample` for all that a frame and the landmarks at `landmark_rows` need."""
    rows = np.concatenate([landmark_rows, median_rows(sample.size)])
    survey = survey_sample(sample, rows, products_needed(sample, precondition))
    landmarks, for_median = np.split(survey.picked, [len(landmark_rows)], axis=1)
    return Surveyed(sample, survey, precondition, landmarks, for_median)

"""The experiments of Kalinke, Szabó and Sriperumbudur: their draws, kernels and test."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

import arviz_nksd as az_nksd
from benchmarks.models.targets import Array, Rng, boltzmann_machine


class Experiment(NamedTuple):
    """With the power, in percent, that the authors' implementation gave."""

    family: str
    parameter: float
    imq: int
    gaussian: int
    best: int
    """Of all the tests that the paper compares."""

    def __str__(self) -> str:
        return f"{self.family}, {'noise ' if self.family == 'RBM' else 'd='}{self.parameter:g}"


EXPERIMENTS = [
    Experiment("Laplace", 5, 100, 95, 100),
    Experiment("Laplace", 10, 100, 17, 100),
    Experiment("Laplace", 20, 97, 3, 97),
    Experiment("Student-t", 5, 100, 100, 100),
    Experiment("Student-t", 20, 88, 6, 91),
    Experiment("RBM", 0, 4, 8, 10),
    Experiment("RBM", 0.02, 72, 82, 82),
    Experiment("RBM", 0.04, 100, 100, 100),
]


def draw(experiment: Experiment, rng: Rng) -> tuple[Array, Array, az_nksd.IMQ]:
    """Give draws, scores and the paper's IMQ kernel."""
    if experiment.family == "RBM":
        return *boltzmann_machine(rng, experiment.parameter), az_nksd.IMQ(1.0)
    dim = int(experiment.parameter)
    if experiment.family == "Laplace":
        x, variance = rng.laplace(scale=0.5**0.5, size=(1000, dim)), 1
    else:
        x, variance = rng.standard_t(5, size=(2000, dim)), 5 / 3
    return x, -x / variance, az_nksd.IMQ(1.9167 * np.median(pdist(x[:1000])), (dim + 0.5) / 0.32)


def paper_test(x: Array, scores: Array, kernel: Any, c: int | None, rng: Rng) -> bool:
    """Run the paper's test with c sqrt(n) landmarks, or its quadratic-time test for None."""
    method = {"estimator": "v"} if c is None else {"landmarks": math.ceil(c * len(x) ** 0.5)}
    options = {"null": "independent", "precondition": "none", "random_seed": rng, **method}
    return az_nksd.ksd_test(x, scores, kernel=kernel, **options).p_value <= 0.05

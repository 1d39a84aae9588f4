"""The band of `plot_ksd_evolution`: false marks, one wrong element, and its neighbours."""

from typing import Any

import numpy as np

import arviz_nksd as az_nksd
from arviz_nksd.api.evolution import Curve, Evolution, PanelCurves
from arviz_nksd.api.options import DEFAULT_ALPHA
from benchmarks import study
from benchmarks.models.targets import TARGETS, autoregressive, correct_draws, correlated_gaussian

SHAPE = (4, 1000)
PANELS = 40
SHIFT = 0.2
CORRECT = [
    ("Gaussian", "independent"),
    ("Gaussian", "AR(-0.3)"),
    ("Gaussian", "AR(0.8)"),
    ("Student-t", "AR(0.5)"),
    ("log-gamma", "AR(0.5)"),
    ("Gaussian", "Metropolis"),
]
CORRECT_RUNS = 1000
SHIFTED = {
    ("independent", PANELS): 30,
    ("AR(0.5)", PANELS): 30,
    ("AR(0.8)", PANELS): 30,
    ("AR(0.5)", 1000): 10,
}
"""The sampler and the number of elements, with the runs."""
CORRELATION = 0.8
NEIGHBOUR_RUNS = 100


def followed(x: Any, scores: Any, most: int | None = None) -> list[PanelCurves]:
    """Give what the plot would show."""
    evolution = Evolution(az_nksd.from_arrays(x, scores), None, DEFAULT_ALPHA, progressbar=False)
    return evolution.follow(evolution.panels(), most)


def height(curve: Curve) -> float:
    """Give the end of a curve over that of its band; NaN if it has no band."""
    return curve.ksd[-1] / curve.upper[-1]


def false_marks(setting: tuple[str, str]) -> list[Any]:
    """Give a row for correct draws. Each run is one panel, so that the runs are independent."""
    name, sampler = setting
    target = TARGETS[name](1)
    # All runs are drawn as the chains of one call, which is quicker for Metropolis.
    shape = (CORRECT_RUNS * SHAPE[0], SHAPE[1], 1)
    draws = correct_draws(next(study.generators(setting, 1)), shape, target, sampler)
    x = np.moveaxis(draws.reshape(CORRECT_RUNS, *SHAPE), 0, -1)
    panels = followed(x, target.score(x[..., None])[..., 0])
    ends = np.array([[curve.ksd[-1] for curve in own.chains.values()] for own in panels])
    tops = np.array([[curve.upper[-1] for curve in own.chains.values()] for own in panels])
    pooled = np.array([height(own.pooled) for own in panels])
    shaded = np.nanmedian(tops, axis=1, keepdims=True)
    rates = [study.rate(events) for events in (ends > tops, ends > shaded, pooled > 1)]
    return [*setting, *rates, f"{100 * np.isnan(pooled).mean():.1f}"]


def one_shifted(setting: tuple[str, int]) -> list[Any]:
    """Give a row for one element that is off in every chain."""
    sampler, elements = setting
    target = TARGETS["Gaussian"](elements)
    heights = []
    is_worst = []
    for rng in study.generators(setting, SHIFTED[setting]):
        x = correct_draws(rng, (*SHAPE, elements), target, sampler)
        wrong = rng.integers(elements)
        x[..., wrong] += SHIFT
        shown = {own.panel.columns.item(): height(own.pooled) for own in followed(x, -x, PANELS)}
        heights.append(shown.pop(wrong, 0.0))
        is_worst.append(heights[-1] > np.nanmax(list(shown.values())))
    marked = study.rate(np.array(heights) > 1)
    return [*setting, len(heights), marked, study.rate(is_worst), f"{np.median(heights):.1f}"]


def neighbours(shifts: tuple[float, float, float]) -> list[Any]:
    """Give a row for three elements, of which the first and last are linked only by the second."""
    target = correlated_gaussian(CORRELATION ** abs(np.subtract.outer(range(3), range(3))))
    marks = []
    for rng in study.generators(shifts, NEIGHBOUR_RUNS):
        x = target.from_normal(autoregressive(rng, (*SHAPE, 3), 0.5)) + shifts
        marks.append([height(own.pooled) > 1 for own in followed(x, target.score(x))])
    return [", ".join(f"{shift:.2g}" for shift in shifts), *map(study.rate, np.transpose(marks))]


if __name__ == "__main__":
    args = study.arguments(__doc__, parts=("correct", "shifted", "neighbours"))
    if "correct" in args.only:
        header = ["target", "sampler", "chains marked, %", "chains above the shade, %"]
        header += ["pooled marked, %", "no pooled band, %"]
        study.publish("evolution band", header, map(false_marks, CORRECT), args.write)
    if "shifted" in args.only:
        header = ["sampler", "elements", "runs", "marked, %", "highest of all, %", "KSD / band"]
        study.publish("evolution power", header, map(one_shifted, SHIFTED), args.write)
    if "neighbours" in args.only:
        settings = [(SHIFT, 0.0, 0.0), (SHIFT, SHIFT * CORRELATION, SHIFT * CORRELATION**2)]
        header = ["errors of a, b, c, in sd", "a marked, %", "b marked, %", "c marked, %"]
        study.publish("evolution neighbours", header, map(neighbours, settings), args.write)

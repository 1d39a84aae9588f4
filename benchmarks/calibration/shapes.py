"""From 4 to 1,024 chains of 5 to 1,000 draws: exact draws pass, and a broken chain is named."""

from typing import Any

import numpy as np

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models.odd_chains import BROKEN, with_a_broken_chain
from benchmarks.models.targets import TARGETS, Array, Rng, Target, correct_draws

DIM, PROPOSAL_SD = 3, 1.3
NORMAL = TARGETS["Gaussian"](DIM)
GRID = {
    (4, 250): 60,
    (4, 1000): 60,
    (8, 125): 60,
    (15, 60): 60,
    (15, 100): 60,
    (16, 51): 60,
    (32, 50): 60,
    (32, 51): 60,
    (40, 1000): 12,
    (64, 100): 40,
    (100, 201): 12,
    (256, 5): 60,
    (256, 100): 40,
    (1024, 5): 60,
    (1024, 250): 4,
    (1024, 1000): 1,
}
"""The chains and draws of each shape, with the runs of each setting."""
EXACT = [
    (sampler, weighted) for weighted in (False, True) for sampler in ("independent", "AR(0.5)")
]
REJECTING = [(name, "Metropolis") for name in ("Gaussian", "Student-t", "log-gamma")]
REJECTING += [("log-gamma", "MALA")]
REJECTING_GRID = {(32, 50): 100, (32, 250): 30, (64, 100): 30, (256, 100): 40, (1024, 5): 60}
BROKEN_GRID = {(15, 100): 20, (32, 50): 20, (64, 100): 10, (256, 100): 10, (1024, 5): 20}
ABOUT_ONE_CHAIN = {"frozen", "stalled", "stray chain"}


def checked(x: Array, target: Target, with_model: bool = False, **options: Any) -> az_nksd.Report:
    """Check by all criteria but ESS, whose limit only says how many draws the user wants."""
    inputs = (
        ({"x": x}, target.model()) if with_model else (az_nksd.from_arrays(x, target.score(x)),)
    )
    return az_nksd.check(*inputs, min_ess=None, search=0, progressbar=False, **options)


def proposed(x: Array, weighted: bool) -> tuple[Array, dict[str, Any]]:
    """Turn normal draws into those of a wider proposal, and give the option for their weights."""
    if not weighted:
        return x, {}
    return PROPOSAL_SD * x, {"log_weights": (1 - PROPOSAL_SD**2) / 2 * (x**2).sum(axis=-1)}


def exact_run(rng: Rng, shape: tuple[int, int], sampler: str, weighted: bool) -> az_nksd.Report:
    """Check exact draws, half of the time against the model and else by stored scores."""
    x, options = proposed(correct_draws(rng, (*shape, DIM), NORMAL, sampler), weighted)
    return checked(x, NORMAL, rng.random() < 0.5, **options)


def blames_a_chain(rng: Rng, shape: tuple[int, int], name: str, sampler: str) -> bool:
    """Tell whether any of some exact chains is called broken."""
    target = TARGETS[name](DIM)
    report = checked(correct_draws(rng, (*shape, DIM), target, sampler), target)
    return any(found["cause"] in {*ABOUT_ONE_CHAIN, "broken chains"} for found in report.causes)


def is_named(rng: Rng, shape: tuple[int, int], fault: str, weighted: bool = False) -> bool:
    """Tell whether a run of AR(0.5) chains does not pass, and its reasons name the broken one."""
    chain = int(rng.integers(shape[0]))
    x, options = proposed(correct_draws(rng, (*shape, DIM), NORMAL, "AR(0.5)"), weighted)
    report = checked(with_a_broken_chain(rng, x, fault, chain), NORMAL, **options)
    return any(f"chain[{chain}]" in reason for reason in report.reasons)


def exact(shape: tuple[int, int]) -> list[list[bool]]:
    """Tell which runs of each setting do not pass."""
    runs = {setting: study.generators((shape, setting), GRID[shape]) for setting in EXACT}
    return [[not exact_run(rng, shape, *setting) for rng in runs[setting]] for setting in EXACT]


def rejecting(shape: tuple[int, int]) -> list[list[bool]]:
    """Tell which runs of each sampler that rejects have a chain blamed."""
    runs = {case: study.generators((shape, case), REJECTING_GRID[shape]) for case in REJECTING}
    return [[blames_a_chain(rng, shape, *case) for rng in runs[case]] for case in REJECTING]


def broken(shape: tuple[int, int]) -> list[list[bool]]:
    """Tell in which runs each fault is named. Every other run has weights."""
    runs = {fault: study.generators((shape, fault), BROKEN_GRID[shape]) for fault in BROKEN}
    return [
        [is_named(rng, shape, fault, run % 2 == 1) for run, rng in enumerate(runs[fault])]
        for fault in BROKEN
    ]


PARTS = {
    "exact": (exact, GRID, [f"{name}{', weighted' * weighted}" for name, weighted in EXACT]),
    "rejecting": (rejecting, REJECTING_GRID, [", ".join(case) for case in REJECTING]),
    "broken": (broken, BROKEN_GRID, list(BROKEN)),
}

if __name__ == "__main__":
    args = study.arguments(__doc__, parts=PARTS)
    for part in args.only:
        measure, grid, columns = PARTS[part]
        events = study.on_all_cores(measure, list(grid))
        rows = [
            [f"{chains:,} x {draws:,}", grid[chains, draws], *map(study.rate, of_shape)]
            for (chains, draws), of_shape in zip(grid, events, strict=True)
        ]
        totals = [study.rate(np.concatenate(column)) for column in zip(*events, strict=True)]
        rows.append(["all", sum(grid.values()), *totals])
        study.publish(f"shapes, {part}", ["chains x draws", "runs", *columns], rows, args.write)

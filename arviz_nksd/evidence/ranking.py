"""The KSD of several fits of one model, under one kernel."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from arviz_nksd import causes
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.causes.cause import Finding
from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.core.estimates.comparison import compare_samples, share_landmarks
from arviz_nksd.evidence.health import chain_faults, input_caveats, model_defects, why_untestable
from arviz_nksd.runtime.errors import NKSDError, listing
from arviz_nksd.runtime.seeds import Streams
from arviz_nksd.runtime.threads import serial_blas

DRAWS_TO_RANK = 8
"""A fit needs one draw for each block of the jackknife."""


class MeasuredFit(NamedTuple):
    """One fit. Its figures are NaN if it has a broken chain."""

    caveats: list[Finding]
    ksd: float = np.nan
    ksd_se: float = np.nan
    ksd_bias: float = np.nan


@serial_blas
def measure_fits(
    loaded: dict[str, ScoredTrace], streams: Streams
) -> tuple[dict[str, MeasuredFit], int]:
    """Measure every fit as if it had as few draws as the smallest, and give that number."""
    samples = _same_columns(loaded)
    first_fit = next(iter(loaded.values()))
    fits = {
        name: MeasuredFit([*model_defects(scored), *input_caveats(scored)])
        for name, scored in loaded.items()
    }
    landmarked = share_landmarks(list(samples.values()), streams.of_stein_test())
    any_fault = False
    for (name, scored), placed in zip(loaded.items(), landmarked, strict=True):
        in_order = replace(first_fit, trace=scored.trace, unthinned=scored.unthinned)
        faults = chain_faults(in_order, placed.moments)
        broken = [f for f in faults.values() if f.cause is not causes.chains.copied_chain]
        any_fault |= bool(faults)
        if broken:
            fits[name].caveats.append(broken[0])
            del samples[name]
        elif faults:  # Some chains only copy others.
            fits[name].caveats.append(next(iter(faults.values())))
            originals = np.flatnonzero([label not in faults for label in scored.chain_names])
            samples[name] = samples[name].chains(originals)
            loaded = loaded | {name: scored.chains(originals)}
    if any_fault:  # The fits' shares of the landmarks have changed.
        landmarked = share_landmarks(list(samples.values()), streams.of_stein_test())
    estimates = compare_samples(landmarked) if samples else []
    for name, placed, estimate in zip(samples, landmarked, estimates, strict=True):
        caveats = fits[name].caveats
        if not loaded[name].defects:
            doubts = why_untestable(loaded[name], placed.moments)
            if doubts:
                caveats += [*doubts, causes.power.rank_in_doubt()]
        if not estimate.enough_blocks:
            caveats.append(causes.power.slow_mixing())
        fits[name] = MeasuredFit(caveats, estimate.ksd, estimate.ksd_se, estimate.ksd_bias)
    return fits, min((sample.size for sample in samples.values()), default=0)


def _same_columns(loaded: dict[str, ScoredTrace]) -> dict[str, Sample]:
    """Put every fit's coordinates in the first fit's order."""
    labels = {
        name: pd.Index(scored.labels(np.arange(len(scored.columns))))
        for name, scored in loaded.items()
    }
    first = next(iter(loaded))
    samples = {}
    for name, scored in loaded.items():
        sample = scored.sample
        if labels[name].equals(labels[first]):
            samples[name] = sample
            continue
        different = labels[name].symmetric_difference(labels[first]).tolist()
        if different or not labels[name].is_unique:
            raise NKSDError(
                f"Fits {first!r} and {name!r} have different parameters ({listing(different)}). "
                "Only fits of one model can be compared."
            )
        order = labels[name].get_indexer(labels[first])
        samples[name] = replace(
            sample, draws=sample.draws[:, :, order], scores=sample.scores[:, :, order]
        )
    return samples

"""The KSD against the number of draws."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from arviz_nksd import causes
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.traces.chunks import join
from arviz_nksd.causes.cause import Finding
from arviz_nksd.core.draws.sample import Sample, Status
from arviz_nksd.core.estimates.running import Running, running_ksd
from arviz_nksd.core.stein.landmarks import LandmarkedSample, diagnostic_landmarks
from arviz_nksd.core.stein.nystroem import Nystroem
from arviz_nksd.evidence.health import model_defects, screen_chains, why_untestable
from arviz_nksd.runtime.arrays import Ints
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.runtime.seeds import Streams
from arviz_nksd.runtime.threads import serial_blas
from arviz_nksd.values import POOLED

SHORTEST_CURVE = 4
"""The noise is measured on the second half of a chain, which needs two draws."""


class Curves(NamedTuple):
    """The curves of the chains that have no fault, and of those chains together."""

    faults: dict[str, Finding]
    running: Running | None
    """None if every chain has a fault. A band that cannot be trusted is NaN."""
    gaps: dict[str, tuple[Finding, ...]]
    """For every row, why it has no curve or no band."""


@serial_blas
def gather_curves(
    scored: ScoredTrace, streams: Streams, alpha: float, reverse: bool, early: Sample | None = None
) -> Curves:
    """Follow a trace on the Stein test's landmarks, after its `early` warm-up draws if given."""
    require_a_curve(scored)
    rng = streams.of_stein_test()
    faults, usable = screen_chains(scored, rng)
    if usable is None:
        return Curves(faults, None, gaps={})
    late = usable.landmarked
    shown = late if early is None else _with_warmup(early.chains(usable.positions), late, rng)
    running = running_ksd(Nystroem(shown.sample, late.frame(), shown.landmarks), alpha, reverse)
    if not scored.trace.kind.is_successive:  # The first draws are no burn-in.
        running = running._replace(discard=np.zeros_like(running.discard))

    invalid = model_defects(scored) or why_untestable(scored.chains(usable.positions), late.moments)
    if invalid:
        no_band = np.full_like(running.ksd, np.nan)
        running = running._replace(
            lower=no_band, upper=no_band.copy(), settled=np.zeros_like(running.settled)
        )
    gaps = dict.fromkeys((*scored.chain_names, POOLED), invalid)
    gaps |= {row: (fault,) for row, fault in faults.items()}
    for label, row in usable.rows.items():
        if not invalid and np.isnan(running.upper[row]).all():
            gaps[label] = (causes.power.no_band(),)
    return Curves(faults, running, gaps)


def require_a_curve(scored: ScoredTrace) -> None:
    """Refuse chains that are too short to follow."""
    if scored.trace.length < SHORTEST_CURVE:
        raise NKSDError(f"A trajectory needs at least {SHORTEST_CURVE} draws in each chain.")


def load_warmup(idata: Any, model: Any, request: Request, scored: ScoredTrace) -> Sample:
    """Score the warm-up draws of the chains in `scored`."""
    group = f"warmup_{request.group}"
    if scored.trace.kind.is_weighted:
        raise NKSDError("warmup=True cannot use weights. Pass log_weights=False to ignore them.")
    if group not in scored.trace.groups:
        raise NKSDError(
            f"The trace has no {group!r} group. Sample with discard_tuned_samples=False to keep "
            "the warm-up draws."
        )
    if scored.trace.sample_dims[-1] in scored.trace.kept:
        raise NKSDError("warmup=True shows whole chains, so coords cannot select draws.")
    early = replace(request, group=group).load(idata, model, join_short_chains=False)
    chains: Ints = early.trace.chains.get_indexer(scored.trace.chains)
    if (chains < 0).any():
        raise NKSDError(f"{group!r} lacks some chains of {request.group!r}.")
    return early.sample.chains(chains)


def _with_warmup(
    early: Sample, late: LandmarkedSample, rng: np.random.Generator
) -> LandmarkedSample:
    """Make the first pass over whole chains, the warm-up first."""
    draws = join([early.draws, late.sample.draws], axis=1)
    scores = join([early.scores, late.sample.scores], axis=1)
    status = join([early.status, late.sample.status], axis=1)
    whole = diagnostic_landmarks(Sample(draws, scores, status, early.progressbar), None, rng)
    moments = whole.moments
    all_accepted = moments.status_counts[:, Status.OK].sum() == moments.size
    if moments.bad_draws.counts.any() or moments.bad_scores.counts.any() or not all_accepted:
        raise NKSDError("Some warm-up draws have no finite score. Leave out warmup=True.")
    return whole

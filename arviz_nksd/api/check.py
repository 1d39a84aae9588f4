"""The automated acceptance check."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.selection import require_dims
from arviz_nksd.api.options import DEFAULT_ALPHA, Options, needs_of, read_limits, shared_options
from arviz_nksd.evidence.gather import gather
from arviz_nksd.evidence.geometry import find_geometry
from arviz_nksd.evidence.moves import DEFAULT_SEARCH
from arviz_nksd.evidence.nested import read_superchains
from arviz_nksd.evidence.stein import Settings
from arviz_nksd.evidence.values import Regions
from arviz_nksd.reporting.report import Report, make_report, summary_table
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.verdict.advice import explain
from arviz_nksd.verdict.findings import Finding, verdict_of
from arviz_nksd.verdict.judge import USUAL_LIMITS, chains_to_keep, judge


@shared_options
def check(
    idata: Any,
    model: Any = None,
    *,
    alpha: float | None = DEFAULT_ALPHA,
    max_rhat: float | None = USUAL_LIMITS.max_rhat,
    min_ess: float | None = USUAL_LIMITS.min_ess,
    max_divergences: int | None = USUAL_LIMITS.max_divergences,
    tolerance: float | tuple[float, float] | None = None,
    search: int = DEFAULT_SEARCH,
    superchains: int | ArrayLike | None = None,
    **options: Unpack[Options],
) -> Report:
    """Accept or reject a fit by the Stein test, R-hat, ESS and divergences together.

    Each criterion misses faults that another sees. Pass None as a threshold to turn it off.
    Unless the verdict is "pass", the report opens with the likeliest cause and the next step.

    Parameters
    ----------
    {inputs}
    alpha : float or None, default 0.01
        Level of the Stein test, as in `summary`. With None, no model is needed or used.
    max_rhat : float or None, default 1.01
        Largest rank-normalised R-hat of a free variable. A single chain is compared by halves.
    min_ess : float or None, default 400
        Smallest bulk or tail effective sample size of a free variable, as ``az.ess`` gives it.
    max_divergences : int or None, default 0
        Most divergent transitions in all chains. Skipped if the sampler records none.
    tolerance : float or (float, float), optional
        Accept a mismatch if, with confidence ``1 - alpha``, every mean is within this many
        posterior sd, and every sd ratio within this of 1. A pair sets the two apart.
    search : int, default 48
        Starts in the hunt for modes that no chain found. With 0 there is no hunt.
    superchains : int or array_like, optional
        For chains that share their starts: a label for each chain, or a count of equal groups of
        consecutive ones. R-hat is then nested, as it always is for many short chains, and its limit
        is raised to what stationary chains reach by chance.
    {options}

    Returns
    -------
    Report

    References
    ----------
    Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding, and
    localization: An improved R-hat for assessing convergence of MCMC". Margossian et al. (2024),
    "Nested R-hat: Assessing the convergence of Markov chain Monte Carlo when running many short
    chains".

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> x = np.random.default_rng(1).normal(0, 1.05, size=(4, 5000, 2))
    >>> trace = az_nksd.from_arrays(x, -x)
    >>> az_nksd.check(trace).verdict, az_nksd.check(trace, tolerance=0.1).verdict
    ('fail', 'pass')
    """
    request = Request(**options)
    limits = read_limits(max_rhat, min_ess, max_divergences, tolerance)
    if alpha is None and tolerance is not None:
        raise NKSDError("tolerance applies to the Stein test, which alpha=None turns off.")
    needs = needs_of(limits, None if alpha is None else Settings(alpha), search)
    source = request.to_judge(idata) if alpha is None else request.load(idata, model)
    trace = source.original if isinstance(source, ScoredTrace) else source
    if alpha is None:
        require_dims(request.coords or {}, known=map(str, trace.data.dims))
    if superchains is not None:
        needs = replace(needs, superchains=read_superchains(trace.sampled, superchains))
    evidence = gather(source, needs, request)
    if not (needs.test or needs.mixing or isinstance(evidence.divergences, int)):
        raise NKSDError("Every criterion is off or has no data, so nothing would be checked.")

    findings, accepted = judge(evidence, limits), np.ones(len(trace.chains), dtype=bool)
    if verdict_of(findings) != "pass":
        if isinstance(source, ScoredTrace):
            evidence = replace(evidence, geometry=find_geometry(source, evidence.faults))
        kept = (
            chains_to_keep(findings, evidence.chains) if needs.test and superchains is None else []
        )
        accepted = np.isin(evidence.chains, kept)
        if kept and isinstance(source, ScoredTrace):
            # They are judged on the moves of all chains, so that they cannot hide a mode.
            record = evidence.regions.record if isinstance(evidence.regions, Regions) else None
            rest = replace(source, moves=record).chains(np.flatnonzero(accepted))
            again = replace(
                needs, signs=False, errors="of mismatches" if limits.tolerance else "never"
            )
            accepted &= verdict_of(judge(gather(rest, again, request), limits)) == "pass"
        weighed = {finding.row for finding in findings if finding.cause == "minor mode"}
        if accepted.any() and not weighed >= {*evidence.chains} - {*kept}:
            findings.append(Finding("pass", "chains dropped", criterion="accepted_chains"))
    table = summary_table(evidence, judge(evidence)) if needs.test else None
    labels = trace.sampled.chains
    chains = labels[np.resize(accepted, len(labels))].tolist()  # One may stand for all.
    return make_report(
        evidence, findings, limits, chains, table, explain(evidence, findings, limits)
    )

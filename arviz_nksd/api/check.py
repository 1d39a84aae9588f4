"""The automated acceptance check."""

from dataclasses import replace
from typing import Any, Unpack
from weakref import WeakKeyDictionary

from numpy.typing import ArrayLike

from arviz_nksd.adapters.load import Request
from arviz_nksd.api.assessment import Assessment, assess
from arviz_nksd.api.options import DEFAULT_ALPHA, Options, needs_of, read_limits, shared_options
from arviz_nksd.evidence.gather import Needs
from arviz_nksd.evidence.moves import DEFAULT_SEARCH
from arviz_nksd.evidence.stein import Settings
from arviz_nksd.reporting.report import Report, make_report, summary_table
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.verdict.findings import USUAL_LIMITS, Limits
from arviz_nksd.verdict.judge import criteria, judge

ASSESSMENTS = WeakKeyDictionary[Report, Assessment]()
"""What lies behind the latest reports, the draws included, so that those can be plotted."""
MOST_KEPT = 8
"""A pipeline may keep thousands of reports, and must not keep all their draws with them."""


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
        A limit of 1.01 or more is raised, for each element, to what correct chains reach by chance
        among this many elements, and the report gives the limit that was used. An element whose ESS
        is below `min_ess`, or below 400 if that is off, gets no such allowance, unless the chains
        have under 100 draws for each chain that there is.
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
    needs = replace(needs_of_a_check(limits, alpha, search), superchains=superchains)
    found = assess(idata, model, request, needs, limits)
    if not (needs.test or needs.mixing or isinstance(found.evidence.divergences, int)):
        raise NKSDError("Every criterion is off or has no data, so nothing would be checked.")
    return report_of(found)


def needs_of_a_check(limits: Limits, alpha: float | None, search: int) -> Needs:
    """Ask for the evidence that the limits apply to, and for what would explain a failure."""
    needs = needs_of(limits, None if alpha is None else Settings(alpha), search)
    return replace(needs, signs=True, geometry="of a failure")


def report_of(found: Assessment) -> Report:
    """Present an assessment, and keep it for plots."""
    evidence = found.evidence
    accepted, notes = found.accepted()
    table = summary_table(evidence, judge(evidence)) if evidence.stein else None
    judged = criteria(evidence, found.findings, found.limits)
    report = make_report(evidence, found.findings + notes, judged, accepted, table, found.diagnosis)
    ASSESSMENTS[report] = found
    for older in list(ASSESSMENTS)[:-MOST_KEPT]:
        ASSESSMENTS.pop(older, None)
    return report

"""The automated acceptance check."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Unpack

import numpy as np

from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.moves import DEFAULT_SEARCH, require_search
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.selection import match_names, require_dims
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.diagnostics import classical
from arviz_nksd.diagnostics.assessment import Assessment
from arviz_nksd.diagnostics.check_notes import untested_regions, with_unvisited_mass
from arviz_nksd.diagnostics.criterion import Criterion
from arviz_nksd.diagnostics.options import DEFAULT_ALPHA, Options, shared_options
from arviz_nksd.diagnostics.stein_criterion import SteinOutcome, stein_criterion
from arviz_nksd.diagnostics.summary import row_causes, summary_table
from arviz_nksd.diagnostics.tolerance import Tolerance, read_tolerance
from arviz_nksd.diagnostics.trace_test import Settings
from arviz_nksd.reporting.findings import Finding, Verdict, worst_verdict
from arviz_nksd.reporting.plain import json_ready
from arviz_nksd.reporting.report import Report
from arviz_nksd.reporting.wording import REASONS, word
from arviz_nksd.runtime.arrays import Ints
from arviz_nksd.runtime.errors import NKSDError, require_between, require_count

DEFAULT_RHAT, DEFAULT_ESS, DEFAULT_DIVERGENCES = 1.01, 400, 0


@shared_options
def check(
    idata: Any,
    model: Any = None,
    *,
    alpha: float | None = DEFAULT_ALPHA,
    max_rhat: float | None = DEFAULT_RHAT,
    min_ess: float | None = DEFAULT_ESS,
    max_divergences: int | None = DEFAULT_DIVERGENCES,
    tolerance: float | tuple[float, float] | None = None,
    search: int = DEFAULT_SEARCH,
    **options: Unpack[Options],
) -> Report:
    """Accept or reject a fit by the Stein test, R-hat, ESS and divergences together.

    Each criterion misses faults that another sees. Pass None as a threshold to turn it off.

    Parameters
    ----------
    {inputs}
    alpha : float or None, default 0.01
        Level of the Stein test, as in `summary`. With None, no model is needed or used.
    max_rhat : float or None, default 1.01
        Largest rank-normalised R-hat of a free variable. A single chain is compared by halves.
    min_ess : float or None, default 400
        Smallest bulk or tail effective sample size of a free variable.
    max_divergences : int or None, default 0
        Most divergent transitions in all chains. Skipped if the sampler records none.
    tolerance : float or (float, float), optional
        Accept a mismatch if, with confidence ``1 - alpha``, every mean is within this many
        posterior sd, and every sd ratio within this of 1. A pair sets the two apart.
    search : int, default 48
        Starts in the hunt for modes that no chain found. With 0 there is no hunt.
    {options}

    Returns
    -------
    Report

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> x = np.random.default_rng(1).normal(0, 1.05, size=(4, 5000, 2))
    >>> trace = az_nksd.from_arrays(x, -x)
    >>> az_nksd.check(trace).verdict, az_nksd.check(trace, tolerance=0.1).verdict
    ('fail', 'pass')
    """
    request = Request(**options)
    require_search(search)
    settings = None if alpha is None else Settings(alpha, search=search)
    criteria = _Criteria(settings, max_rhat, min_ess, max_divergences, read_tolerance(tolerance))
    scored = None if settings is None else request.load(idata, model)
    trace = request.open(idata)
    if scored is None:
        require_dims(request.coords or {}, known=map(str, trace.data.dims))
    outcome = criteria.apply(trace, scored, request)

    found = [(name, finding) for name, c in outcome.criteria.items() for finding in c.findings]
    accepted: Ints = np.arange(len(trace.chains))
    if outcome.verdict != "pass":
        accepted = criteria.survivors(outcome, trace, request)
        if len(accepted):
            found.append(("accepted_chains", Finding("pass", "chains dropped")))
    return Report(
        verdict=outcome.verdict,
        reasons=[word(finding) for _, finding in found if finding.verdict != "pass"],
        notes=list(dict.fromkeys(word(f) for _, f in found if f.verdict == "pass")),
        accepted_chains=trace.chains[accepted].tolist(),
        tolerance_used=outcome.stein is not None and outcome.stein.tolerance_used,
        criteria={
            name: {"verdict": c.verdict, "value": c.value, "threshold": c.threshold}
            for name, c in outcome.criteria.items()
        },
        summary=None if outcome.assessment is None else summary_table(outcome.assessment),
        causes=_causes(found, outcome.assessment),
    )


def classical_findings(scored: ScoredTrace, request: Request) -> list[Finding]:
    """List what R-hat, ESS and divergences find in a trace, at their default limits."""
    criteria = _Criteria(None, DEFAULT_RHAT, DEFAULT_ESS, DEFAULT_DIVERGENCES, None)
    found = criteria.apply(scored.trace, scored, request).criteria.values()
    return [finding for criterion in found for finding in criterion.findings]


def _causes(
    found: list[tuple[str, Finding]], assessment: Assessment | None
) -> list[dict[str, Any]]:
    """List the findings of each row of the Stein test, and then all the others."""
    rows = [] if assessment is None else row_causes(assessment)
    return [
        *({"criterion": "stein", **cause} for cause in rows),
        *(
            {"criterion": name, "row": None, **json_ready(finding)}
            for name, finding in found
            if finding.cause != "Stein test" and finding.cause not in REASONS
        ),
    ]


class _Outcome(NamedTuple):
    criteria: dict[str, Criterion]
    assessment: Assessment | None
    stein: SteinOutcome | None

    @property
    def verdict(self) -> Verdict:
        return worst_verdict(criterion.verdict for criterion in self.criteria.values())


@dataclass(frozen=True)
class _Criteria:
    settings: Settings | None
    max_rhat: float | None
    min_ess: float | None
    max_divergences: int | None
    tolerance: Tolerance | None

    def __post_init__(self) -> None:
        if self.max_rhat is not None:
            require_between("max_rhat", self.max_rhat, 1)
        if self.min_ess not in (None, 0):
            require_between("min_ess", self.min_ess, 0)
        if self.max_divergences is not None:
            require_count("max_divergences", self.max_divergences, least=0)
        if self.settings is None and self.tolerance is not None:
            raise NKSDError("tolerance applies to the Stein test, which alpha=None turns off.")

    def apply(self, trace: Trace, scored: ScoredTrace | None, request: Request) -> _Outcome:
        """Judge a trace by every criterion that is on."""
        criteria = dict.fromkeys(("stein", "r_hat", "ess", "divergences"), Criterion("off"))
        assessment = stein = None
        if self.settings is not None and scored is not None:
            assessment = Assessment(scored, self.settings, request.random_seed)
            stein = stein_criterion(assessment, self.tolerance)
            findings = (*stein.criterion.findings, *untested_regions(assessment))
            criteria["stein"] = replace(stein.criterion, findings=findings)
        if self.max_rhat is not None or self.min_ess is not None:
            arrays = _mixing_arrays(trace, scored, request)
            rhat, ess = classical.mixing(trace, arrays, request.coords or {})
            if self.max_rhat is not None:
                criteria["r_hat"] = classical.rhat_criterion(rhat, self.max_rhat)
            if self.min_ess is not None:
                criteria["ess"] = classical.ess_criterion(ess, self.min_ess)
        if self.max_divergences is not None:
            counts = classical.divergence_counts(trace)
            counted = classical.divergence_criterion(counts, self.max_divergences)
            criteria["divergences"] = with_unvisited_mass(counted, assessment)
        if all(criterion.verdict in ("off", "skipped") for criterion in criteria.values()):
            raise NKSDError("Every criterion is off or has no data, so nothing would be checked.")
        return _Outcome(criteria, assessment, stein)

    def survivors(self, outcome: _Outcome, trace: Trace, request: Request) -> Ints:
        """Drop the chains that fail the Stein test, and accept the rest if they then pass.

        If most chains fail, the rest were probably just lucky. But chains in a mode with no mass
        are known to be wrong, so they have no vote. A chain is never dropped for diverging: those
        that do not are the ones that stayed furthest from the trouble.
        """
        if outcome.stein is None or (assessment := outcome.assessment) is None:
            return np.empty(0, dtype=int)
        chains = np.flatnonzero(np.array(outcome.stein.verdicts[:-1]) == "pass")
        voters = sum(row.cause != "minor mode" for row in assessment.judgements[:-1])
        if not (len(chains) and voters / 2 <= len(chains) < len(trace.chains)):
            return chains[:0]
        rest = assessment.by_moves.explored.chains(chains)
        passed = self.apply(trace.only(chains), rest, request).verdict == "pass"
        return chains if passed else chains[:0]


def _mixing_arrays(trace: Trace, scored: ScoredTrace | None, request: Request) -> dict[str, Any]:
    """Give the free variables where they are known, and else all numeric ones."""
    if scored is not None:
        arrays = {v.name: scored.part(scored.whole.draws, v) for v in scored.selected}
        stored = [name for name in (*arrays, *scored.left_out) if name in trace.data]
        return arrays | {name: trace.data[name] for name in stored}
    names = [
        str(name)
        for name, array in trace.data.data_vars.items()
        if array.dtype.kind in "fiub" and set(trace.sample_dims) <= set(array.dims)
    ]
    names = match_names(names, request.var_names, request.filter_vars)
    return {name: trace.data[name] for name in names}

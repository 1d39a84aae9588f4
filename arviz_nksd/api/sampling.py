"""Sampling, checking and curing, until a run is accepted."""

import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from arviz_nksd import causes
from arviz_nksd.adapters.models.families import pymc_sampler
from arviz_nksd.api.assessment import Assessment
from arviz_nksd.api.check import ASSESSMENTS, check, report_of
from arviz_nksd.api.options import DEFAULT_ALPHA, DEFAULT_SEARCH, read_limits
from arviz_nksd.api.reparametrize import account, rewritten
from arviz_nksd.cure.remedies import (
    REPARAMETRIZE,
    Remedy,
    is_final,
    is_worse,
    lasting_tail,
    never_settled,
    remedies,
)
from arviz_nksd.evidence.regions import visits
from arviz_nksd.reporting.report import Report
from arviz_nksd.runtime.errors import NKSDError, require_count
from arviz_nksd.runtime.progress import say
from arviz_nksd.runtime.seeds import Seed, Streams
from arviz_nksd.verdict.diagnosis import diagnose
from arviz_nksd.verdict.findings import USUAL_LIMITS


@dataclass(frozen=True, eq=False, repr=False)
class SampledRun:
    """What `sample_until_accepted` returns. It is true only if its report is.

    Attributes
    ----------
    idata : InferenceData or DataTree
        The run that passed, or else the best one.
    model : pymc.Model
        The model that it sampled, which may be a copy from `reparametrize`. For ``pm.do``, or to
        predict new groups, give the draws to the original model.
    report : Report
        Its check.
    rounds : pandas.DataFrame
        For each round: the ``change`` that was made, the ``verdict``, the ``cause``, the least
        ``ess``, the ``divergences``, the ``seconds``, and whether it was ``kept``.
    """

    idata: Any
    model: Any
    report: Report
    rounds: pd.DataFrame

    def __bool__(self) -> bool:
        return self.report.passed

    def __repr__(self) -> str:
        return f"{self.rounds.round({'ess': 0, 'seconds': 1}).to_string()}\n\n{self.report!r}"


class _Round(NamedTuple):
    model: Any
    options: dict[str, Any]
    idata: Any
    report: Report
    found: Assessment
    is_whole: bool


def sample_until_accepted(
    model: Any = None,
    *,
    max_rounds: int = 4,
    alpha: float = DEFAULT_ALPHA,
    max_rhat: float | None = USUAL_LIMITS.max_rhat,
    min_ess: float | None = USUAL_LIMITS.min_ess,
    max_divergences: int | None = USUAL_LIMITS.max_divergences,
    tolerance: float | tuple[float, float] | None = None,
    search: int = DEFAULT_SEARCH,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> SampledRun:
    """Sample with ``pm.sample``, `check` the draws, and act on the diagnosis until they pass.

    A round may `reparametrize` the model, adapt the mass matrix to correlations, take smaller
    steps, warm up for longer or draw more. None of these changes the posterior, and a round that is
    worse than the one before is undone.

    It stops at once at a cause that only the modeller can cure, such as an improper posterior or a
    lack of identification. It also stops at a mismatch and at a second mode, since sampling again
    could only hide those. A tail that one round missed must be visited by the round that passes,
    and unless the model was rewritten, less than 1% of the posterior may be left in it.

    Parameters
    ----------
    model : PyMC or Bambi model, optional
        The default is the enclosing ``with model:`` block. It is not changed. For Bambi, the
        underlying PyMC model is sampled.
    max_rounds : int, default 4
        The most calls of ``pm.sample``.
    alpha, max_rhat, min_ess, max_divergences, tolerance, search
        As for `check`, but `alpha` cannot be None.
    random_seed : int, Generator or None, default None
        Seed for all rounds. The first gets it as ``pm.sample`` would.
    progressbar : bool, default True
        Show the sampler's progress, and one line on standard error for each round.
    options
        All other keywords are passed to ``pm.sample``.

    Returns
    -------
    SampledRun
        It has ``idata``, ``model``, ``report`` and ``rounds``. If a later round is interrupted or
        raises, a warning says so, and the best finished round is returned.

    Examples
    --------
    >>> run = az_nksd.sample_until_accepted(model, random_seed=1)  # doctest: +SKIP
    >>> run.report.raise_if_failed()  # doctest: +SKIP
    """
    require_count("max_rounds", max_rounds, least=1)
    read_limits(max_rhat, min_ess, max_divergences, tolerance)
    if alpha is None:
        raise NKSDError("alpha cannot be None, since the cures rest on the scores of the draws.")
    sampler, streams = pymc_sampler(model), Streams.from_seed(random_seed)
    limits: dict[str, Any] = {"alpha": alpha, "max_rhat": max_rhat, "min_ess": min_ess}
    limits |= {"max_divergences": max_divergences, "tolerance": tolerance, "search": search}
    finished, rows, tried = list[_Round](), list[dict[str, Any]](), list[Remedy]()

    def run(model: Any, options: dict[str, Any], change: str, started: float) -> _Round:
        seed = streams.entropy + len(finished)
        own = {"random_seed": seed, "progressbar": progressbar}
        idata, is_whole = sampler.sample(model, options | own)
        if finished and not is_whole:
            raise KeyboardInterrupt
        report = check(idata, model, **limits, random_seed=seed, progressbar=progressbar)
        report = _with_earlier_tails(report, model, finished)
        finished.append(_Round(model, options, idata, report, ASSESSMENTS[report], is_whole))
        cause = report.diagnosis and report.diagnosis["cause"]
        figures = {name: report.criteria[name]["value"] for name in ("ess", "divergences")}
        rows.append({"change": change, "verdict": report.verdict, "cause": cause, **figures})
        rows[-1] |= {"seconds": time.perf_counter() - started, "kept": True}
        why = f" ({cause})" if cause else ""
        say(f"Round {len(rows)}: {change} Verdict: {report.verdict}{why}.", progressbar)
        return finished[-1]

    best = run(sampler.model, options, "Sampled the model as it is.", time.perf_counter())
    try:
        while len(finished) < max_rounds and not _is_final(best):
            started = time.perf_counter()
            if (cure := next(_cures(best, tried, sampler), None)) is None:
                break
            latest = run(*cure, started)
            if _is_final(latest) or not is_worse(latest.found.evidence, best.found.evidence):
                best = latest
            rows[-1]["kept"] = best is latest
    except (Exception, KeyboardInterrupt) as error:
        stopped = f"Round {len(rows) + 1} was stopped by {error!r}"
        warnings.warn(f"{stopped}, so the best finished round is returned.", stacklevel=2)
    rounds = pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1, name="round"))
    rounds["cause"] = pd.Series([row["cause"] for row in rows], rounds.index, dtype=object)
    return SampledRun(best.idata, best.model, best.report, rounds)


def _is_final(one: _Round) -> bool:
    return not one.is_whole or is_final(one.found.findings, one.found.diagnosis)


def _cures(
    best: _Round, tried: list[Remedy], sampler: Any
) -> Iterator[tuple[Any, dict[str, Any], str]]:
    """Give the model and options of each remedy that has not been tried, and an account of it."""
    assert best.found.diagnosis is not None
    for remedy in remedies(best.found.evidence, best.found.diagnosis, best.found.limits):
        if remedy in tried:
            continue
        tried.append(remedy)
        why = f"For the cause {best.found.diagnosis.cause!r}:"
        if remedy is not REPARAMETRIZE:
            options = sampler.with_options(best.options, best.found.evidence.run, remedy.options)
            yield best.model, options, f"{why} {remedy.action}."
        elif not {"step", "initvals"} & {*best.options} and (new := rewritten(best.found)).changed:
            yield new.model, best.options, f"{why} {account(new)}"


def _with_earlier_tails(report: Report, model: Any, earlier: list[_Round]) -> Report:
    """Hold a pass to the tails that earlier rounds found, which it may have missed by luck."""
    found = ASSESSMENTS[report]
    for other in earlier if report.passed else ():
        tails = [f for f in other.found.findings if f.cause is causes.geometry.unvisited_tail]
        if not tails or never_settled(other.found.diagnosis):
            continue
        missed = lasting_tail(found.evidence, tails[-1]) if model is other.model else None
        if missed or not visits(found.scored, other.found.scored, other.found.evidence.regions):
            findings = [*found.findings, missed or tails[-1]]
            diagnosis = diagnose(found.evidence, findings, found.limits)
            return report_of(replace(found, findings=findings, diagnosis=diagnosis))
    return report

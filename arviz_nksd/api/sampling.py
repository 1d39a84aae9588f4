"""Sampling until a run is accepted, by a call of the user's own or of another library."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from arviz_nksd import causes
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.models.families import pymc_sampling
from arviz_nksd.adapters.models.sampling import Sampler
from arviz_nksd.api.assessment import Assessment, assess
from arviz_nksd.api.check import needs_of_a_check, report_of
from arviz_nksd.api.options import DEFAULT_ALPHA, DEFAULT_SEARCH, read_limits
from arviz_nksd.causes.cause import STEIN, Finding, word
from arviz_nksd.cure.last_advice import beyond_the_rounds
from arviz_nksd.cure.loop import FIRST_CHANGE, Loop, Round, stopped_check
from arviz_nksd.evidence.gather import Needs
from arviz_nksd.reporting.report import Report, make_report
from arviz_nksd.runtime.errors import NKSDError, require_count
from arviz_nksd.runtime.seeds import Seed, Streams
from arviz_nksd.values import Evidence
from arviz_nksd.verdict.diagnosis import Diagnosis
from arviz_nksd.verdict.findings import USUAL_LIMITS, Limits, verdict_of
from arviz_nksd.verdict.judge import criteria

NOTHING_SAMPLED = (
    "Nothing called pm.sample inside the until_accepted block, so no draws were checked. It does "
    "not see other threads or processes, other samplers such as pm.fit or nutpie.sample, or a "
    "function that was imported by `from pymc import sample`."
)


@dataclass(frozen=True, eq=False, repr=False)
class SampledRun:
    """The outcome of the loop for one call of ``pm.sample``. It is true only if its report is.

    Attributes
    ----------
    idata : InferenceData or DataTree
        The run that passed, or else the best one. If the model was sampled in another form, the
        group ``nksd_form`` records that, so that every function takes the draws with `model`.
    model : PyMC or Bambi model
        The model that was given.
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


@contextmanager
def until_accepted(
    *,
    max_rounds: int = 4,
    alpha: float = DEFAULT_ALPHA,
    max_rhat: float | None = USUAL_LIMITS.max_rhat,
    min_ess: float | None = USUAL_LIMITS.min_ess,
    max_divergences: int | None = USUAL_LIMITS.max_divergences,
    tolerance: float | tuple[float, float] | None = None,
    search: int = DEFAULT_SEARCH,
) -> Iterator[list[SampledRun]]:
    """Make each call of ``pm.sample`` in a ``with`` block sample until its draws are accepted.

    Put it round the ``fit`` of Bambi, pymc-marketing, CausalPy or any library that calls
    ``pm.sample``. The loop of `sample_until_accepted` takes the place of that call, with the same
    options. The library prepares the model and finishes the trace as it always does.

    If no round is accepted, the library gets the best run, and one warning gives the cause. A
    block in which nothing sampled warns too. Other threads get the plain ``pm.sample``. In nested
    blocks the innermost limits apply, and every block lists the run.

    Parameters
    ----------
    max_rounds : int, default 4
        The most runs for each call of ``pm.sample``.
    alpha, max_rhat, min_ess, max_divergences, tolerance, search
        As for `check`, but `alpha` cannot be None.

    Yields
    ------
    list of SampledRun
        It gains an entry, with ``idata``, ``model``, ``report`` and ``rounds``, for each call of
        ``pm.sample``. Work on with the trace that the library returns, which it has finished.

    Examples
    --------
    >>> with az_nksd.until_accepted() as runs:  # doctest: +SKIP
    ...     idata = bambi_model.fit()
    >>> runs[-1].report.raise_if_failed()  # doctest: +SKIP
    """
    rules = _read_rules(max_rounds, alpha, max_rhat, min_ess, max_divergences, tolerance, search)
    with _looping(rules, warns_of_any_failure=True) as runs:
        yield runs
    if not runs:
        warnings.warn(NOTHING_SAMPLED, stacklevel=3)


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
    steps, warm up for longer, draw more, keep the unconstrained values, or start every chain in a
    mode that holds nearly all the mass. None of these changes the posterior, and a round that is
    worse than the one before is undone, unless it shows a cause at which the loop stops. Of the
    remedies that could work, it takes the one that it predicts to pass soonest. If that raises, or
    the options rule it out, the report notes that and the next one is tried.

    It stops at once at a cause that only the modeller can cure, such as an improper posterior or a
    lack of identification. It also stops at a mismatch and at a second mode that matters, since
    sampling again could only hide those. Once a round has missed a tail, a later one passes only if
    its share of draws there agrees with the tail's measured mass, and is otherwise inconclusive.

    Parameters
    ----------
    model : PyMC or Bambi model, optional
        The default is the enclosing ``with model:`` block. A Bambi model is sampled by its own
        ``fit``, which builds it if need be. So is a model of pymc-marketing, a ``ModelBuilder`` or
        an experiment of CausalPy 1. For other libraries, see `until_accepted`.
    max_rounds : int, default 4
        The most runs.
    alpha, max_rhat, min_ess, max_divergences, tolerance, search
        As for `check`, but `alpha` cannot be None.
    random_seed : int, Generator or None, default None
        Seed for all rounds. The first gets it as ``pm.sample`` would.
    progressbar : bool, default True
        Show the sampler's progress, and one line on standard error for each round.
    options
        All other keywords are passed to ``pm.sample``, or to the model's own ``fit``.

    Returns
    -------
    SampledRun
        It has ``idata``, ``model``, ``report`` and ``rounds``. Ctrl-C ends the loop with a warning,
        and gives the best finished round. If the first round or its check is stopped, its draws are
        returned with the verdict "inconclusive".

    Examples
    --------
    >>> run = az_nksd.sample_until_accepted(model, random_seed=1)  # doctest: +SKIP
    >>> run.report.raise_if_failed()  # doctest: +SKIP
    """
    rules = _read_rules(max_rounds, alpha, max_rhat, min_ess, max_divergences, tolerance, search)
    options |= {"random_seed": random_seed, "progressbar": progressbar}
    with _looping(rules, warns_of_any_failure=False) as runs:
        idata = pymc_sampling().fit(model, options)
    return replace(runs[-1], idata=idata, model=runs[-1].model if model is None else model)


@dataclass(frozen=True)
class _Rules:
    """What the user asks of the loop."""

    max_rounds: int
    needs: Needs
    limits: Limits


def _read_rules(
    max_rounds: int,
    alpha: float | None,
    max_rhat: float | None,
    min_ess: float | None,
    max_divergences: int | None,
    tolerance: float | tuple[float, float] | None,
    search: int,
) -> _Rules:
    """Refuse bad limits, before anything is sampled."""
    require_count("max_rounds", max_rounds, least=1)
    if alpha is None:
        raise NKSDError("alpha cannot be None, since the cures rest on the scores of the draws.")
    limits = read_limits(max_rhat, min_ess, max_divergences, tolerance)
    return _Rules(max_rounds, needs_of_a_check(limits, alpha, search), limits)


class _OpenBlocks(threading.local):
    """The lists of runs of this thread's blocks, from the outermost to the innermost."""

    def __init__(self) -> None:
        self.lists: list[list[SampledRun]] = []


_open_blocks = _OpenBlocks()


@contextmanager
def _looping(rules: _Rules, warns_of_any_failure: bool) -> Iterator[list[SampledRun]]:
    """Run the loop in the place of each call of ``pm.sample``, and list the outcomes."""
    sampling = pymc_sampling()

    def handle(sample: Callable[..., Any], keywords: dict[str, Any]) -> Any:
        sampler = sampling.sampler(sample, keywords)
        if blocked := sampling.blocked_start(keywords):
            raise NKSDError(str(blocked))
        loop = _run_the_loop(sampler, rules)
        run = _outcome(loop, rules.limits)
        for runs in _open_blocks.lists:
            runs.append(run)
        if run.report.summary is None:  # The draws were not checked.
            warnings.warn(f"{run.report.reasons[0]} They are returned as they are.", stacklevel=3)
        elif not run and (warns_of_any_failure or loop.notes):
            warnings.warn(_not_accepted(loop, run.report), stacklevel=3)
        return run.idata

    _open_blocks.lists.append([])
    try:
        with sampling.intercepting(handle):
            yield _open_blocks.lists[-1]
    finally:
        _open_blocks.lists.pop()


def _run_the_loop(sampler: Sampler, rules: _Rules) -> Loop[Assessment]:
    def check(idata: Any, model: Any, seed: int) -> Assessment:
        request = Request(random_seed=seed, progressbar=not sampler.is_quiet)
        return assess(idata, model, request, rules.needs, rules.limits)

    # The first round gets the user's seed itself, so a generator must not be advanced here.
    streams = Streams.from_seed(deepcopy(sampler.seed))
    loop = Loop(sampler, check, streams, rules.max_rounds)
    loop.run()
    return loop


def _outcome(loop: Loop[Assessment], limits: Limits) -> SampledRun:
    """Present the best round, and the table of all."""
    sampler = loop.sampler
    if loop.unchecked is None:
        best = loop.kept[-1]
        left_alone = [causes.rounds.left_alone(*item) for item in loop.left_alone.items()]
        findings = best.findings + loop.notes + (left_alone if best.diagnosis else [])
        evidence, diagnosis = beyond_the_rounds(
            best.assessment.evidence, best.diagnosis, loop.sampled
        )
        last = replace(best.assessment, evidence=evidence, findings=findings, diagnosis=diagnosis)
        try:  # Choosing the chains to accept can take as long as a check.
            report = report_of(last)
        except (Exception, KeyboardInterrupt) as error:
            report = _report_of_nothing(stopped_check(error), limits)
        rows = [_row(finished, finished in loop.kept) for finished in loop.rounds]
        idata = sampler.finished(best.idata, best.attempt.plan)
        return SampledRun(idata, sampler.model, report, _table(rows))
    idata, seconds, why = loop.unchecked
    row = _Row(FIRST_CHANGE, why.verdict, why.cause.name, None, None, seconds, kept=True)
    report = _report_of_nothing(why, limits)
    return SampledRun(sampler.finished(idata, plan=None), sampler.model, report, _table([row]))


def _report_of_nothing(why: Finding, limits: Limits) -> Report:
    """Make the report of draws that were not checked."""
    nothing = Evidence(chains=())
    skipped = criteria(nothing, [why], limits)
    skipped[STEIN]["verdict"] = "skipped"
    return make_report(nothing, [why], skipped, [], None, Diagnosis(why))


class _Row(NamedTuple):
    """One row of `SampledRun.rounds`."""

    change: str
    verdict: str
    cause: str | None
    ess: float | None
    divergences: int | None
    seconds: float
    kept: bool


def _row(finished: Round[Assessment], is_kept: bool) -> _Row:
    assessment = finished.assessment
    judged = criteria(assessment.evidence, finished.findings, assessment.limits)
    return _Row(
        change=finished.attempt.change,
        verdict=verdict_of(finished.findings),
        cause=finished.diagnosis.cause if finished.diagnosis else None,
        ess=judged["ess"]["value"],
        divergences=judged["divergences"]["value"],
        seconds=finished.seconds,
        kept=is_kept,
    )


def _table(rows: list[_Row]) -> pd.DataFrame:
    table = pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1, name="round"))
    # pandas would turn the None of a pass into NaN.
    table["cause"] = pd.Series([row.cause for row in rows], table.index, dtype=object)
    return table


def _not_accepted(loop: Loop[Assessment], report: Report) -> str:
    """Word the one warning of a loop that ended without a pass."""
    assert report.diagnosis is not None
    number = loop.rounds.index(loop.kept[-1]) + 1
    opening = (
        f"No round was accepted, so these are the draws of round {number}, with the verdict "
        f"{report.verdict!r} and the cause {report.diagnosis['cause']!r}."
    )
    notes = (word(note) for note in loop.notes)
    return " ".join([opening, report.likeliest_cause, *notes, "Its report has the next step."])

"""Evidence that is made by hand, for rules that need no sampling."""

from dataclasses import replace

from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.causes.cause import Finding, named
from arviz_nksd.causes.changes import DenseMass, NonCentre, Term
from arviz_nksd.core.record import Interval
from arviz_nksd.values import (
    POOLED,
    ErrorBounds,
    Evidence,
    Geometry,
    LowPower,
    ModeMass,
    Regions,
    RowTest,
    Stall,
    SteinTest,
    TailMass,
    Variables,
)
from arviz_nksd.verdict.findings import by_row


def seen(cause, facts=()):
    """A finding with its cause's usual verdict, and with only the facts that a test needs."""
    return finding(named(cause).verdict, cause, facts)


def finding(verdict, cause, facts=(), row=None, criterion=None, **fields):
    cause = named(cause)
    return Finding(verdict, cause, dict(facts), row, criterion or cause.criterion, **fields)


NUTS = Run(is_hamiltonian=True)
A, B, C, D = CHAINS = tuple(f"chain[{i}]" for i in range(4))
ROWS = (*CHAINS, POOLED)
PASSING = RowTest(p_value=0.5, p_adjusted=0.9)
MISMATCH = RowTest({"marginal": "location"}, p_value=0.001, p_adjusted=0.002)
WRONG_MODE = replace(MISMATCH, fired={"mode weights": "mode weights"})
WRONG_TAIL = replace(MISMATCH, fired={"tail": "tail"})
TOO_SHORT = RowTest(too_few_blocks=seen("too few effective draws", {"blocks": 2}))
FROZEN, COPIED = seen("frozen", {"chain": D}), seen("copied chain", {"chain": D})
BOUNDS = ErrorBounds(0.2, "mu", 0.1, "tau")
DENSE = DenseMass(subjects=("beta",), variables=("beta",), gain=5)
FORM = NonCentre(
    subjects=("theta",),
    variables=("theta", "tau"),
    gain=20,
    scales=("tau",),
    locations=(),
    sd=Term("tau"),
    mean=None,
    shape=(8,),
    dims=None,
    zero_sum_axes=0,
    was_scaled=True,
    built=None,
)


def evidence(rows=(), faults=(), test=(), **fields):
    """Four chains that pass, but for the `rows` and `faults` that are given."""
    faults, rows = dict(faults), dict(rows)
    usable = [row for row in ROWS if row not in faults] if len(faults) < len(CHAINS) else []
    stein = SteinTest(0.01, {row: rows.get(row, PASSING) for row in usable}, **dict(test))
    return Evidence(CHAINS, faults, stein=stein, **{"variables": Variables(by_scores=1), **fields})


def examined(*changes, **fields):
    return evidence(geometry=Geometry(changes), length=1000, **fields)


def interval(value):
    return Interval(*value) if isinstance(value, tuple) else Interval(value, value, value)


def mode(where, mass, share, **fields):
    """A mode with that `share` of every row, or with a dict of shares."""
    shares = (
        dict.fromkeys(ROWS, 0.0) | share if isinstance(share, dict) else dict.fromkeys(ROWS, share)
    )
    expected = interval(fields.pop("expected", mass)) if any(shares.values()) else None
    places = tuple(where.split())
    return ModeMass(places, interval(mass), shares, expected, **fields)


def modes(*found, **fields):
    return Regions(modes=found, **fields)


def tail(mass, parameter="tau", rank=0.0):
    return TailMass(parameter, "below", 0.5, Interval.around(mass, 0.25), divergence_rank=rank)


def stall(excess, count=100):
    return Stall(excess, seen("stalled", {"count": count}))


def low_power(size, facts=()):
    return LowPower(size, seen("low power", facts))


def heavy(pareto_k):
    return {"heavy_tails": seen("heavy tails", {"pareto_k": pareto_k})}


def told(findings, row):
    """A row's verdicts and causes, in their order; with None, those of no row."""
    own = by_row(findings, ROWS)[row] if row else [f for f in findings if f.row is None]
    return [(f.verdict, f.cause.name) for f in own]


def only(findings, cause, row=None):
    [found] = [f for f in findings if (f.cause.name, f.row) == (cause, row)]
    return found

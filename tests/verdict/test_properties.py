"""What holds of the rules on any evidence."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.values import (
    POOLED,
    ErrorBounds,
    Extreme,
    Tolerance,
    Variables,
)
from arviz_nksd.verdict.chains import accepted_chains
from arviz_nksd.verdict.findings import USUAL_LIMITS, by_row, verdict_of
from arviz_nksd.verdict.judge import for_estimates, judge
from tests.verdict.made import (
    CHAINS,
    COPIED,
    FROZEN,
    MISMATCH,
    NUTS,
    PASSING,
    ROWS,
    TOO_SHORT,
    WRONG_MODE,
    WRONG_TAIL,
    A,
    B,
    D,
    evidence,
    heavy,
    low_power,
    mode,
    modes,
    seen,
    stall,
    tail,
)

pytestmark = pytest.mark.ci_on_newer

RANK = {"pass": 0, "inconclusive": 1, "fail": 2}
many = settings(max_examples=300)
sizes = st.floats(0.01, 1)
tolerances = st.builds(Tolerance, sizes, sizes)


def seldom(values):
    return st.integers(0, 5).flatmap(lambda n: values if n == 5 else st.none())


@st.composite
def evidences(draw):
    def some(values, keys):
        return {key: value for key in keys if (value := draw(seldom(values)))}

    kinds = [MISMATCH, MISMATCH, TOO_SHORT, WRONG_MODE]
    rows = some(st.sampled_from(kinds), CHAINS)
    rows[POOLED] = draw(st.sampled_from([PASSING, WRONG_TAIL, *kinds]))
    for row, size in some(st.floats(1, 40), ROWS).items():
        rows[row] = replace(rows.get(row, PASSING), low_power=low_power(size, {}))
    mass, share = draw(sizes), draw(seldom(sizes))
    found = (mode(draw(st.sampled_from(["a", "a b"])), mass, share or mass), mode("c", 1 - mass, 0))
    test = heavy(draw(st.floats(0.5, 0.7))) if draw(st.booleans()) else {}
    test |= some(st.just(seen("dependent chains")), ["dependence"])
    return evidence(
        rows,
        some(st.sampled_from([FROZEN, COPIED]), [D]),
        test,
        stalls=some(st.builds(stall, st.floats(5, 40)), [A]),
        variables=Variables(1, not_tested=some(st.just("why"), ["k"])),
        regions=modes(*found, tails=(tail(draw(sizes)),), left_out=tuple(some(st.just(1), [B]))),
        bounds=draw(st.builds(ErrorBounds, sizes, st.just("x"), sizes, st.just("x"))),
        run=draw(st.sampled_from([Run(), NUTS])),
    )


def verdicts(findings):
    return [verdict_of(findings), *map(verdict_of, by_row(findings, ROWS).values())]


def with_tolerance(made, tolerance):
    return judge(made, replace(USUAL_LIMITS, tolerance=tolerance))


@many
@given(evidences(), st.none() | tolerances, st.data())
def test_the_order_of_findings_changes_no_verdict(made, tolerance, data):
    findings = with_tolerance(made, tolerance)
    shuffled = data.draw(st.permutations(findings))
    assert verdicts(shuffled) == verdicts(findings)
    assert accepted_chains(made, shuffled, bool) == accepted_chains(made, findings, bool)
    assert verdict_of(for_estimates(shuffled)) == verdict_of(for_estimates(findings))


@many
@given(evidences(), st.none() | tolerances, st.data())
def test_evidence_that_shows_nothing_changes_no_verdict(made, tolerance, data):
    regions, nothing = made.regions, mode("nowhere", 1e-9, 0)
    additions = {
        "run": Run(is_hamiltonian=not made.run.is_hamiltonian),
        "divergences": data.draw(st.sampled_from([0, seen("divergences not recorded")])),
        "r_hat": Extreme(1.0, "x"),
        "ess": Extreme(4000, "x"),
        "regions": replace(
            regions, modes=(*regions.modes, nothing), tails=(*regions.tails, tail(0))
        ),
    }
    chosen = data.draw(st.sets(st.sampled_from(list(additions)), min_size=1))
    more = replace(made, **{name: additions[name] for name in chosen})
    assert verdicts(with_tolerance(more, tolerance)) == verdicts(with_tolerance(made, tolerance))


@many
@given(evidences(), tolerances)
def test_a_tolerance_removes_no_note_and_no_finding(made, tolerance):
    findings = with_tolerance(made, tolerance)
    unmarked = [replace(finding, excused=False) for finding in findings]
    assert all(finding in unmarked for finding in with_tolerance(made, None))
    assert not any(f.excused for f in findings if f.verdict != "fail")


@many
@given(evidences(), tolerances, sizes, sizes)
def test_a_larger_tolerance_never_makes_a_verdict_worse(made, small, more_mean, more_sd):
    large = Tolerance(small.mean + more_mean, small.sd + more_sd)
    ranks = [[RANK[v] for v in verdicts(with_tolerance(made, own))] for own in (None, small, large)]
    for without, with_small, with_large in zip(*ranks, strict=True):
        assert without >= with_small >= with_large

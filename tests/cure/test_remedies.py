"""What the loop tries next, when it stops, and which of two runs it keeps."""

from dataclasses import replace

import pytest

from arviz_nksd.causes.faults import LongerWarmUp, Rescale
from arviz_nksd.cure.remedies import is_final, is_worse, lasting_tail, never_settled, remedies
from arviz_nksd.values import POOLED, Extreme, Regions
from arviz_nksd.verdict.diagnosis import diagnose
from arviz_nksd.verdict.findings import USUAL_LIMITS
from tests.verdict.made import DENSE, FORM, FROZEN, NUTS, D, examined, finding, tail

UNSCALED = Rescale(subjects=("b",), variables=("b",), mean=2015, sd=3, has_zeros=False)
BRIEF = LongerWarmUp(subjects=(), variables=(), ratios={}, tune=2000)
SLOW = {"ess": Extreme(200, "b", variables=("b",))}


def diagnosed(causes, *changes, **fields):
    made, findings = (
        examined(*changes, **{"run": NUTS} | fields),
        [finding("fail", c) for c in causes],
    )
    return made, findings, diagnose(made, findings, USUAL_LIMITS)


@pytest.mark.parametrize(
    ("cause", "changes", "fields", "expected"),
    [
        ("divergences", [FORM], {"divergences": 9}, [{}, {"target_accept": 0.99}]),
        ("divergences", [], {"divergences": 9, "run": replace(NUTS, target_accept=0.99)}, [{}]),
        ("low ESS", [DENSE], SLOW, [{"mass": "dense"}, {}, {"draws": 3000}]),
        (
            "low ESS",
            [UNSCALED],
            SLOW | {"run": replace(NUTS, mass="low rank")},
            [{}, {"draws": 3000}],
        ),
        ("low ESS", [], SLOW, [{"draws": 3000}]),
        ("low ESS", [BRIEF], SLOW, [{"tune": 2000}, {}, {"draws": 3000}]),
        ("low ESS", [], {"ess": Extreme(9, "b")}, [{}, {"draws": 5000}]),
    ],
)
def test_the_remedies_in_their_order(cause, changes, fields, expected):
    made, _, diagnosis = diagnosed([cause], *changes, **fields)
    assert [remedy.options for remedy in remedies(made, diagnosis, USUAL_LIMITS)] == expected


@pytest.mark.parametrize(
    ("causes", "changes", "stops"),
    [
        ([], [], True),
        (["mismatch"], [DENSE], True),
        (["divergences", "mismatch"], [FORM], False),
        (["low ESS", "wrong mode weights"], [UNSCALED], True),
        (["low ESS"], [UNSCALED], False),
        (["minor mode"], [], False),
    ],
)
def test_what_is_final(causes, changes, stops):
    assert is_final(*diagnosed(causes, *changes)[1:]) == stops


@pytest.mark.parametrize(
    ("later", "worse"),
    [
        ({"faults": {D: FROZEN}, "divergences": 0}, True),
        ({"divergences": 40, "ess": Extreme(900, "b")}, True),
        ({"divergences": 40, "ess": Extreme(2000, "b")}, False),
        ({"divergences": 1, "ess": Extreme(50, "b")}, False),
        ({"divergences": 12, "ess": Extreme(100, "b")}, True),
        ({"divergences": 12, "ess": Extreme(190, "b")}, False),
    ],
)
def test_which_run_is_worse(later, worse):
    assert is_worse(examined(**later), examined(divergences=10, **SLOW)) == worse


@pytest.mark.parametrize(
    ("tails", "lasts"),
    [
        ([tail(0.02, "sigma"), tail(0.01)], True),
        ([tail(0.009)], False),
        ([tail(0.02, "sigma")], False),
        ([tail(0.02)._replace(side="above")], False),
    ],
)
def test_a_tail_that_failed_once_lasts_while_it_holds_a_hundredth(tails, lasts):
    earlier = finding("fail", "unvisited tail", {"parameter": "tau", "side": "below"}, POOLED)
    found = lasting_tail(examined(regions=Regions(tails=tuple(tails))), earlier)
    told = found and (found.verdict, found.row, found.facts["mass"])
    assert told == (("fail", POOLED, 0.01) if lasts else None)


@pytest.mark.parametrize(("changes", "expected"), [([BRIEF], True), ([FORM], False), ([], False)])
def test_only_the_tails_of_a_failed_warm_up_are_disregarded(changes, expected):
    assert never_settled(diagnosed(["unvisited tail", "low ESS"], *changes)[2]) == expected

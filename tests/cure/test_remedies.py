"""What the loop tries next, when it stops, and which of two runs it keeps."""

from dataclasses import replace

import pytest

from arviz_nksd.causes.faults import LongerWarmUp, Rescale
from arviz_nksd.cure.remedies import is_final, is_worse, remedies
from arviz_nksd.values import Extreme
from arviz_nksd.verdict.diagnosis import diagnose
from arviz_nksd.verdict.findings import USUAL_LIMITS
from tests.verdict.made import DENSE, FORM, FROZEN, NUTS, D, examined, finding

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
    assert [remedy.settings for remedy in remedies(made, diagnosis, USUAL_LIMITS)] == expected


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

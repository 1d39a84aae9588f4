"""What the loop tries next, when it stops, and which of two runs it keeps."""

from dataclasses import replace

import pytest

from arviz_nksd.causes.changes import Reparametrize
from arviz_nksd.causes.faults import LongerWarmUp, Rescale
from arviz_nksd.cure.forecast import Workload
from arviz_nksd.cure.remedies import is_final, is_worse, remedies, supersedes
from arviz_nksd.values import Extreme
from arviz_nksd.verdict.advice import shortfall
from arviz_nksd.verdict.diagnosis import diagnose
from arviz_nksd.verdict.findings import USUAL_LIMITS
from tests.verdict.made import DENSE, FORM, FROZEN, NUTS, D, examined, finding, seen

UNSCALED = Rescale(subjects=("b",), variables=("b",), mean=2015, sd=3, has_zeros=False)
BRIEF = LongerWarmUp(subjects=(), variables=(), ratios={}, tune=2000)
SLOW = {"ess": Extreme(200, "b", variables=("b",))}


def diagnosed(causes, *changes, **fields):
    made, findings = (
        examined(*changes, **{"run": NUTS} | fields),
        [finding("fail", c) for c in causes],
    )
    return made, findings, diagnose(made, findings, USUAL_LIMITS)


RUN = replace(NUTS, draws=1000, tune=400, chains=4, mean_steps=15)
LONG_TREES = replace(RUN, mean_steps=255)
OFFER = {"rewriting": Reparametrize(subjects=("u",), variables=("u",))}
DIVERGES = {"divergences": 9, **OFFER}


def in_order(cause, changes, fields, gain=None, parameters=10):
    """List each remedy's settings. A rewriting has the key "form"."""
    made, _, diagnosis = diagnosed([cause], *changes, **{"run": RUN} | fields)
    workload = Workload(made.run, parameters, 10 * parameters, shortfall(made, USUAL_LIMITS))

    def predicted():
        assert gain is not None, "The gain was predicted, though the order does not rest on it."
        return gain

    return [
        {"form": True, **remedy.settings} if remedy.is_rewriting else remedy.settings
        for remedy in remedies(made, diagnosis, workload, predicted)
    ]


FORM_ONLY, LONGER, SMALLER = {"form": True}, {"draws": 3000}, {"target_accept": 0.99}


@pytest.mark.parametrize(
    ("cause", "changes", "fields", "expected"),
    [
        ("divergences", [FORM], DIVERGES, [{"form": True, "target_accept": 0.95}, SMALLER]),
        ("divergences", [FORM], {"divergences": 9}, [SMALLER]),
        ("divergences", [], DIVERGES | {"run": replace(RUN, target_accept=0.99)}, [FORM_ONLY]),
        ("low ESS", [UNSCALED], SLOW | {"run": LONG_TREES}, [{"mass": "dense"}, LONGER]),
        ("low ESS", [UNSCALED], SLOW | {"run": replace(RUN, mass="low rank")}, [LONGER]),
        ("low ESS", [], SLOW, [LONGER]),
        ("low ESS", [BRIEF], SLOW, [{"tune": 2000}, LONGER]),
        ("low ESS", [], {"ess": Extreme(9, "b"), **OFFER}, [FORM_ONLY, {"draws": 5000}]),
        ("frozen", [], SLOW | {"faults": {D: FROZEN}}, [{"tune": 2000}]),
        ("unvisited tail", [], SLOW | {"divergences": 9}, [SMALLER]),
        ("low ESS", [FORM], SLOW | {"divergences": 9}, [SMALLER]),
        ("low ESS", [FORM], SLOW | OFFER, [FORM_ONLY]),
        ("on a bound", [], {"faults": {D: seen("on a bound")}}, [{"keeps_unconstrained": True}]),
    ],
)
def test_the_remedies_in_their_order(cause, changes, fields, expected):
    assert in_order(cause, changes, fields) == expected


@pytest.mark.parametrize(
    ("run", "parameters", "gain", "first"),
    [
        (RUN, 10, 20.0, LONGER),  # Sampling again is quicker than compiling.
        (RUN, 3000, 6.0, FORM_ONLY),
        (RUN, 3000, 1.5, LONGER),  # The dearer gradient outweighs the gain.
        (LONG_TREES, 3000, 4.0, {"form": True, **LONGER}),  # Its trees shorten, but mix no better.
    ],
)
def test_slow_mixing_gets_the_remedy_that_passes_soonest(run, parameters, gain, first):
    fields = {"run": run, **SLOW, **OFFER}
    assert in_order("low ESS", [], fields, gain, parameters)[0] == first


def test_a_dense_mass_matrix_comes_first_only_if_its_gain_saves_time():
    fields = SLOW | {"run": LONG_TREES}
    firsts = [in_order("low ESS", [replace(DENSE, gain=gain)], fields)[0] for gain in (1.1, 200.0)]
    assert firsts == [LONGER, {"mass": "dense"}]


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


def test_a_run_with_an_ess_is_no_worse_than_one_without():
    assert not is_worse(examined(**SLOW), examined(ess=Extreme(float("nan"), "b")))


@pytest.mark.parametrize(("parameters", "draws"), [(10, 12_000), (3000, 8400), (20_000, 5000)])
def test_slow_chains_get_enough_draws_at_once_if_memory_allows(parameters, draws):
    fields = {"ess": Extreme(50, "b", variables=("b",))}
    assert in_order("low ESS", [], fields, parameters=parameters) == [{"draws": draws}]


def test_a_run_that_is_only_too_short_supersedes_one_with_a_funnel():
    funnel, short = (diagnosed(["low ESS"], *changes, **SLOW)[2] for changes in ([FORM], []))
    assert (funnel.cause, short.cause) == ("funnel", "too short")
    assert supersedes(short, funnel)
    assert not supersedes(funnel, short)
    assert not supersedes(short, short)

"""A model that cannot be started is told the term and the reason, and no other model is refused."""

import re
from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import arviz_nksd as az_nksd
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.models.pymc_model import starts
from arviz_nksd.adapters.traces.sampler_options import is_pymc_5
from tests.helpers import prior_trace, slow_except

pytestmark = pytest.mark.usefixtures("interpreted")
SPEND = np.array([0.0, 1.0, 2.0])
Y = np.array([1.0, 2.0, 3.0])
GAPS = np.array([1.0, np.nan, 2.0])


@pytest.fixture(autouse=True)
def fewer_points(monkeypatch):
    monkeypatch.setattr(starts, "BATCHES", (1, 7, 56))


def blocked(define, **keywords):
    with pm.Model(coords={"row": range(3)}) as model:
        define()
        keywords = {name: value() if callable(value) else value for name, value in keywords.items()}
    with np.errstate(all="ignore"):  # `blocked_start` would take any error for a good start.
        return starts._Starts({"model": model, **keywords}).blocked()


def around(mean):
    return lambda: pm.Normal("y", mean() + pm.Normal("base"), 1, observed=Y)


root_at_zero = around(lambda: (pm.Beta("carry", 2, 2) * SPEND) ** pm.Beta("power", 2, 2))


def by_dims():
    import pymc.dims as pmd

    stock = pmd.HalfNormal("carry") * pmd.Data("spend", SPEND, dims="row")
    pmd.Normal("y", pmd.math.sqrt(stock), 1, observed=pmd.Data("sales", Y, dims="row"), dims="row")


def beside_a_switch():
    root_at_zero()
    pm.Bernoulli("switch", 0.5)


def harmless_zero_beside_a_fault():
    rate = pm.HalfNormal("rate") * pt.sqrt(pm.Data("spend", SPEND)) + 1
    pm.Poisson("y", rate, observed=[1, -1, 2])


def far_bound():
    pm.Potential("y", pt.switch(pm.Normal("x") > 50, 0, -np.inf))


BLOCKED = {
    "root": (
        root_at_zero,
        "gradient for 'carry'\\. .*root or power of exactly zero.*of 'carry'\\.",
    ),
    "dims": (by_dims, "gradient for 'carry'.*root or power of exactly zero.*'carry', 'spend'"),
    "discrete": (beside_a_switch, "gradient for 'carry'.*root or power of exactly zero"),
    "log": (around(lambda: pt.log(pm.HalfNormal("a") * SPEND)), "log of zero.*1 of its 3.*\\[0\\]"),
    "negative log": (around(lambda: pt.log(pm.Normal("a") - 9)), "log of a negative number"),
    "negative root": (around(lambda: pt.sqrt(pm.Normal("a") - 9)), "power of a negative number"),
    "division": (around(lambda: pm.Normal("a") / pm.Data("x", SPEND)), "divides by zero.*'x'"),
    "overflow": (around(lambda: pt.exp(pm.HalfNormal("a") * SPEND * 1e4)), "overflows"),
    "NaN": (around(lambda: pm.Normal("a") * GAPS), "not finite\\. There is NaN in the data"),
    "infinity": (around(lambda: pm.Normal("a") * np.array([1, -np.inf, 2])), "an infinite value"),
    "support": (harmless_zero_beside_a_fault, "outside the support.*first is -1, at index \\[1\\]"),
    "moving support": (
        lambda: pm.Uniform("y", 0, pm.HalfNormal("top"), observed=[0.1, 90]),
        "outside the support.*first is 90",
    ),
    "parameter": (
        lambda: pm.Normal("y", 0, pm.Normal("sd", -9), observed=Y),
        "invalid: PyMC requires 'sigma > 0'.*'sd'",
    ),
    "potential": (far_bound, "outside what 'y' allows by its condition"),
    "unknown": (around(lambda: pt.arcsin(pm.Normal("a", 9))), "not finite\\. Look at that part"),
}


@pytest.mark.ci_on_older
@pytest.mark.parametrize("case", slow_except(BLOCKED, "root", "support"))
def test_the_term_and_the_reason_are_named(case):
    define, said = BLOCKED[case]
    found = blocked(define)
    assert found.terms == ("y",)
    assert re.search(f"cannot start.*{said}", str(found)), str(found)


def finite_after_jitter():
    pm.Normal("y", pt.sqrt(pm.Normal("a") ** 2), observed=Y)


def broken_by_jitter():
    pm.Potential("y", pt.switch(abs(pm.Normal("x", shape=20)) < 0.1, 0, -np.inf))


def finite_after_a_flip():
    is_on = pm.Bernoulli("is_on", 0.1)
    pm.Poisson("y", is_on * pm.HalfNormal("rate"), observed=[2])


@pytest.mark.ci_on_newer
@pytest.mark.parametrize(
    ("define", "keywords"),
    [
        (finite_after_jitter, {}),
        (broken_by_jitter, {"init": "adapt_diag"}),
        (far_bound, {"initvals": {"x": 60}}),
        (far_bound, {"initvals": [None, {"x": 60}]}),
        (root_at_zero, {"step": pm.Metropolis}),
        (finite_after_a_flip, {}),
        (lambda: pm.VonMises("angle", 3, 1), {}),
        (lambda: pm.HalfNormal("x", default_transform=None, initval=0), {"init": "adapt_diag"}),
    ],
)
def test_a_call_that_can_start_is_not_refused(define, keywords):
    assert blocked(define, **keywords) is None


def test_other_errors_are_left_to_the_sampler():
    with pm.Model():
        pm.Normal("x")
        assert starts.blocked_start({"initvals": {"unknown": 1}}) is None


def test_the_jitter_is_that_of_the_call():
    assert "other initvals would do" in str(blocked(finite_after_jitter, init="adapt_diag"))
    assert 'init="adapt_diag"' in str(blocked(broken_by_jitter))
    by_nutpie = blocked(far_bound, initvals={"x": 60}, nuts_sampler="nutpie")
    assert (by_nutpie is not None) == is_pymc_5()


def test_an_initial_value_outside_the_support():
    found = blocked(lambda: pm.HalfNormal("sd"), initvals={"sd": -1})
    assert "initial value of 'sd' is not a finite one inside its support" in str(found)


def test_the_check_reuses_the_compiled_density(monkeypatch):
    with pm.Model() as model:
        pm.Normal("x")
    trace = prior_trace(model, draws=5)
    assert starts.blocked_start({"model": model}) is None
    monkeypatch.setattr(pytensor, "function", None)
    monkeypatch.setattr(pm, "compile", None)
    np.testing.assert_allclose(
        Request().load(trace, model).whole.scores[..., 0], -trace.posterior.x
    )


def test_the_loop_raises_before_it_samples():
    with pm.Model() as model, mock.patch("pymc.sample") as sample:
        root_at_zero()
        with pytest.raises(az_nksd.NKSDError, match="cannot start"), az_nksd.until_accepted():
            pm.sample()
        with pytest.raises(az_nksd.NKSDError, match="cannot start"):
            az_nksd.sample_until_accepted(model)
    sample.assert_not_called()

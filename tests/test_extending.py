"""A new family of models or effects, statistic or cause needs its code and one entry in a list."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr

import arviz_nksd as az_nksd
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.models import families
from arviz_nksd.adapters.models.interface import Binding, Model, Unconstrained
from arviz_nksd.adapters.traces.layout import Layout, Variable
from arviz_nksd.causes import cause
from arviz_nksd.causes.faults import Fault
from arviz_nksd.core.draws import sweep
from arviz_nksd.core.draws.sample import Evaluation
from arviz_nksd.core.statistics.interface import Quadratic
from arviz_nksd.evidence import gather, stein
from arviz_nksd.explain import faults
from tests.diagnosis.fits import of_nuts
from tests.helpers import normal_trace, prior_trace, tree, verdicts


class Toy(Model):
    """A normal with this mean, whose gradient is multiplied by `slope`."""

    variables = (Variable("x", "x", Layout((), ())),)

    def __init__(self, mean=0.0, slope=1.0):
        self.mean, self.slope, self.fixed = mean, slope, {}

    def evaluate(self, points):
        return Evaluation(-((points[:, 0] - self.mean) ** 2) / 2, self.slope * (self.mean - points))

    def unconstrain(self, arrays):
        return Unconstrained(np.array(arrays[0]), np.zeros(len(arrays[0]), dtype=np.int8))

    def constrain(self, points):
        return {"x": points[:, 0]}


class ToyFamily:
    DESCRIPTION = "a Toy"

    def recognises(self, model):
        return isinstance(model, Toy)

    def bind(self, trace, model, check_model):
        return Binding(model, trace, [trace.values(trace.data["x"])])


def test_a_new_family_gets_the_test_and_every_check(rng, monkeypatch):
    monkeypatch.setattr(families, "FAMILIES", [*families.FAMILIES, ToyFamily()])
    x = rng.normal(size=(2, 500))
    trace = tree(x=x)
    assert verdicts(trace, Toy()) == ["pass"] * 3
    assert verdicts(trace, Toy(mean=0.5)) == ["fail"] * 3
    assert Request().load(trace, Toy(slope=2)).defects == {"x": "wrong gradient"}
    trace["sample_stats"] = xr.Dataset({"lp": (("chain", "draw"), -(x**2) / 2)})
    with pytest.raises(az_nksd.NKSDError, match="log density differs"):
        az_nksd.summary(trace, Toy(mean=0.5))


class Ripple:
    """The Stein features of sin(40 x) and cos(40 x), which are finer than any kernel here."""

    work = 100

    @property
    def summer(self):
        return self

    def __call__(self, piece, labels):
        wave = np.exp(40j * piece.draws[:, 0]) * (piece.scores[:, 0] + 40j)
        return np.column_stack([np.bincount(labels, part) for part in (wave.real, wave.imag)])

    def bootstraps(self, sums, resampling):
        return [Quadratic("ripple", "fine structure", sums @ sums.T, resampling)]


def test_a_new_statistic_joins_the_test_and_is_heard(rng, monkeypatch):
    x = rng.normal(size=(4, 1000, 20))
    x[..., 0] += 0.01 * np.sin(40 * x[..., 0])
    assert verdicts(normal_trace(x))[-1] == "pass"
    usual = stein.score_statistics

    def with_ripple(*arguments):
        statistics, kernel = usual(*arguments)
        return [*statistics, Ripple()], kernel

    monkeypatch.setattr(stein, "score_statistics", with_ripple)
    pooled = az_nksd.summary(normal_trace(x)).attrs["causes"][-1]
    assert (pooled["row"], pooled["facts"]["statistics"]) == (
        "pooled",
        {"ripple": "fine structure"},
    )


@pytest.mark.parametrize(
    ("call", "shift", "passes"),
    [
        (az_nksd.summary, 0, 2),
        (az_nksd.summary, 0.3, 3),
        (az_nksd.parameters, 1, 2),
        (lambda trace: az_nksd.compare({"only": trace}), 1, 2),
    ],
)
def test_passes_over_the_draws(call, shift, passes, rng, monkeypatch):
    trace, spans, counted = normal_trace(rng.normal(shift, 1, (4, 500, 6))), sweep._spans, []
    monkeypatch.setattr(sweep, "_spans", lambda *arguments: counted.append(1) or spans(*arguments))
    call(trace)
    assert len(counted) == passes


def test_causes_are_data(rng):
    x = rng.normal(size=(4, 500, 3))
    x[1, :, 2] += 0.5
    x[3, :5, 0] = np.nan
    causes = json.loads(json.dumps(az_nksd.check(normal_trace(x)).to_dict()))["causes"]
    rows = {cause["row"]: cause for cause in causes if cause["row"]}
    assert {row: cause["cause"] for row, cause in rows.items()} == {
        "chain[1]": "mismatch",
        "chain[3]": "non-finite draws",
        "pooled": "broken chains",
    }
    assert rows["chain[1]"]["facts"]["mean_error"] == pytest.approx(x[1, :, 2].mean())
    assert rows["chain[1]"]["facts"]["statistics"]["marginal"] == "location"
    assert rows["pooled"]["facts"]["chains"][0]["facts"]["count"] == 5


@pytest.mark.usefixtures("interpreted")
def test_the_scored_trace_keeps_the_model_its_density_and_the_fixed_variables():
    import pymc as pm

    with pm.Model() as model:
        count = pm.Poisson("count", 3)
        inside = pm.Uniform("inside", 0, 1 + count)
        pm.Deterministic("total", inside + pm.Dirichlet("weights", [2.0, 3.0, 4.0]))
    trace = prior_trace(model, draws=20, chains=1)
    scored, draws = Request().load(trace, model), trace["posterior"].to_dataset().isel(chain=0)
    np.testing.assert_array_equal(scored.points[0, :, -1], draws["count"])
    back = scored.model.constrain(scored.points[0])
    for name, values in draws.assign(total=draws["inside"] + draws["weights"]).items():
        np.testing.assert_allclose(back[name], values)
    first = scored.points[0, 0]
    point = {"inside_interval__": first[0], "weights_simplex__": first[1:3], "count": int(first[3])}
    np.testing.assert_allclose(scored.log_density[0, 0], model.compile_logp()(point))


def test_a_new_cause_reaches_the_verdict_the_diagnosis_and_the_plot(rng, monkeypatch):
    monkeypatch.setattr(cause, "CAUSES", dict(cause.CAUSES))
    meaning = cause.Meaning(cause.Rank.LENGTH, "The chains still drift.", "Warm up for longer.")

    @cause.remark_on("drift", "fail", meaning)
    def drift(parameter, slope):
        return f"{parameter} drifts by {slope:.2g} sd in each chain."

    monkeypatch.setattr(gather, "input_caveats", lambda _: (drift("x[1]", 0.3).about(["x"]),))
    report = az_nksd.check(normal_trace(rng.normal(size=(2, 500, 2))), alpha=1e-3, max_rhat=None)
    assert (report.verdict, report.diagnosis) == ("fail", {"cause": "drift", "variables": ["x"]})
    assert report.reasons == ["x[1] drifts by 0.3 sd in each chain. Warm up for longer."]
    assert "The chains still drift." in az_nksd.plot_diagnosis(report).get_suptitle()


@dataclass(frozen=True, kw_only=True)
class ChangeUnits(Fault):
    name = "change units"
    cause = "tiny units"

    def likeliest_cause(self):
        return f"{self.subjects[0]} varies by too little for the sampler's first steps."

    def action(self):
        return f"Measure {self.subjects[0]} in smaller units"


def tiny_units(trouble):
    excerpt = trouble.excerpt
    columns = np.flatnonzero(excerpt.points.draws.std(axis=0) < 1e-8)
    if not len(columns):
        return None
    return ChangeUnits(subjects=excerpt.names(columns), variables=excerpt.owners(columns))


def test_a_new_fault_reaches_the_report_the_advice_and_the_plot(rng, monkeypatch):
    monkeypatch.setattr(faults, "FAULT_FINDERS", [*faults.FAULT_FINDERS, tiny_units])
    z = rng.normal(size=(2, 500, 2))
    sds = np.array([1, 1e-9])
    trace = of_nuts(az_nksd.from_arrays(z * sds, -z / sds), divergences=5)
    report = az_nksd.check(trace)
    assert report.diagnosis == {"cause": "tiny units", "variables": ["x"]}
    assert report.next_step == "Measure x[1] in smaller units."
    assert az_nksd.advise(trace)["change"].tolist() == ["change units"]
    assert "x[1] varies by too little" in az_nksd.plot_diagnosis(report).get_suptitle()


@pytest.mark.slow
@pytest.mark.usefixtures("interpreted")
def test_a_new_family_of_effects_is_diagnosed_offered_and_rewritten(monkeypatch):
    import pymc as pm

    from arviz_nksd.adapters.models.pymc_model.effect_families import (
        EFFECT_FAMILIES,
        EffectFamily,
        Parameters,
    )

    with pm.Model() as model:
        pm.Gumbel("x", 1, pm.LogNormal("sd"), shape=6)
    trace = of_nuts(prior_trace(model, draws=100), divergences=9)
    assert "reparametrize" not in az_nksd.check(trace, model, search=0).next_step

    def parameters(op, inputs):
        location, scale = inputs[-2:]
        return Parameters(location, scale * np.pi / 6**0.5)

    monkeypatch.setitem(EFFECT_FAMILIES, "GumbelRV", EffectFamily("Gumbel", parameters))
    report = az_nksd.check(trace, model, search=0)
    assert report.diagnosis == {"cause": "funnel", "variables": ["x", "sd"]}
    assert "reparametrize" in report.next_step
    assert report.next_step.splitlines()[-1] == "better = az_nksd.reparametrize(idata, model)"
    assert "x_informed__" in az_nksd.reparametrize(trace, model).initial_point()

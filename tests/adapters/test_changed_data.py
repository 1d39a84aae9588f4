"""A model whose data have changed since sampling is tested with those that the trace holds."""

import gc
import weakref
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats

import arviz_nksd as az_nksd
from arviz_nksd.adapters.load import Request
from tests.helpers import tree

pytestmark = pytest.mark.usefixtures("interpreted")
X = np.array([1.0, -2.0, 0.5])
Y = np.array([2.0, -3.0, 1.0])
LABELS = ["a", "b", "c"]


def regression(prior_sd=1, is_scaled=False):
    """Each row has an effect, so that other data can also change a free variable's shape."""
    with pm.Model(coords={"row": LABELS}) as model:
        mean = pm.Normal("effect", 0, prior_sd, dims="row") * pm.Data("x", X, dims="row")
        response = pm.Data("response", 2 * Y if is_scaled else Y, dims="row")
        pm.Normal("y", mean, 1, observed=response / 2 if is_scaled else response, dims="row")
    return model


def exact_fit(rng, x=X, has_density=True):
    """Give exact draws, with the data as PyMC 6 records them: the response only as y."""
    effect = rng.normal(x * Y / (1 + x**2), (1 + x**2) ** -0.5, (2, 60, 3))
    groups = {
        "posterior": tree(effect=effect)["posterior"].to_dataset().rename(effect_dim_0="row"),
        "constant_data": xr.Dataset({"x": ("row", x)}),
        "observed_data": xr.Dataset({"y": ("row", Y)}),
    }
    groups = {name: group.assign_coords(row=LABELS) for name, group in groups.items()}
    if has_density:
        lp = (stats.norm.logpdf(effect) + stats.norm.logpdf(Y, effect * x)).sum(axis=2)
        groups["sample_stats"] = tree(lp=lp)["posterior"].to_dataset()
    return xr.DataTree.from_dict(groups)


def predict(model, labels):
    zeros = np.zeros(len(labels))
    pm.set_data({"x": zeros + 7, "response": zeros}, model=model, coords={"row": labels})
    return model


def assert_exact_scores(scored, trace):
    x, effect = trace["constant_data"]["x"].values, trace["posterior"]["effect"].values
    np.testing.assert_allclose(scored.whole.scores, x * Y - (1 + x**2) * effect, atol=1e-9)


@pytest.mark.parametrize("is_scaled", [False, True])
@pytest.mark.parametrize("labels", [LABELS, ["d", "e", "f"], ["d", "e"]])
def test_the_traces_data_are_used_on_a_copy(labels, is_scaled, rng):
    trace, model = exact_fit(rng), predict(regression(is_scaled=is_scaled), labels)
    scored = Request().load(trace, model)
    assert_exact_scores(scored, trace)
    assert scored.names(np.arange(3)) == ["effect[a]", "effect[b]", "effect[c]"]
    assert list(model.coords["row"]) == labels
    assert model.dim_lengths["row"].get_value() == len(labels)
    assert (model["x"].get_value() == 7).all()
    assert not model["response"].get_value().any()


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_a_note_says_so_only_if_the_models_data_were_not_used(rng):
    trace, model = exact_fit(rng), regression()
    note = "data x, y have changed since sampling"
    assert note not in " ".join(az_nksd.check(trace, model, search=0).notes)
    assert note in " ".join(az_nksd.check(trace, predict(model, LABELS), search=0).notes)


def test_each_trace_gets_its_own_data_and_a_second_call_compiles_nothing(rng, monkeypatch):
    model = predict(regression(), ["d"])
    traces = [exact_fit(rng), exact_fit(rng, 2 * X)]
    loaded = [Request().load(trace, model) for trace in traces]
    monkeypatch.setattr(pytensor, "function", None)
    assert_exact_scores(Request().load(traces[1], model), traces[1])
    for scored, trace in zip(loaded, traces, strict=True):
        assert_exact_scores(scored, trace)
        later = scored.model.evaluate(scored.points[0])
        np.testing.assert_allclose(later.gradient, scored.whole.scores[0])


def test_the_copy_lets_the_model_go(rng):
    model = predict(regression(), LABELS)
    Request().load(exact_fit(rng), model)
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize(
    ("prior_sd", "has_density", "said"),
    [(3, True, "confirm neither these nor the trace's"), (1, False, "stores no log density")],
)
def test_data_that_the_densities_do_not_confirm_are_refused(prior_sd, has_density, said, rng):
    model = predict(regression(prior_sd), LABELS)
    with pytest.raises(az_nksd.NKSDError, match=f"'x' differ.*{said}.*pm.set_data") as refusal:
        az_nksd.check(exact_fit(rng, has_density=has_density), model)
    assert "check_model" not in str(refusal.value)


def test_a_model_that_was_written_with_other_observations_is_refused(rng):
    with pm.Model(coords={"row": LABELS}) as model:
        pm.Normal("y", pm.Normal("effect", dims="row") * X, 1, observed=Y + 1, dims="row")
    with pytest.raises(az_nksd.NKSDError, match="not the one.*'y' differ"):
        az_nksd.check(exact_fit(rng), model)


def test_an_object_that_holds_a_model_is_told_the_attribute(rng):
    holder = SimpleNamespace(size=3, graph=regression())
    with pytest.raises(az_nksd.NKSDError, match=r"Pass its attribute \.graph\."):
        az_nksd.check(exact_fit(rng), holder)

"""What is kept between calls must never outlive anything that it depends on."""

import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.transforms import Interval
from pytensor.compile.builders import OpFromGraph
from pytensor.link.c.op import COp

import arviz_nksd as az_nksd
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.models.pymc_model import graphs
from arviz_nksd.adapters.traces.arrays import plain_dataset
from arviz_nksd.evidence import moves

pytestmark = pytest.mark.usefixtures("interpreted")


def scored(draws, model):
    return Request().load(draws, model)


def shifted_exponential(start):
    """The start cancels from the unconstrained density, and is left only in the transform."""
    pm.CustomDist(
        "x",
        start,
        dist=lambda start, size: start + pm.Exponential.dist(1.0, size=size),
        default_transform=Interval(bounds_fn=lambda *_: (start, None)),
    )


@pytest.mark.parametrize("named", [True, False])
def test_data_that_are_only_in_a_transform(rng, named):
    with pm.Model() as model:
        start = pm.Data("start", 1.0) if named else pytensor.shared(1.0)
        shifted_exponential(start)
    draws = {"x": 1 + rng.exponential(size=(2, 200))}
    for value in (1.0, -5.0):
        start.set_value(np.array(value))
        found = scored(draws, model).whole
        np.testing.assert_allclose(found.draws[..., 0], np.log(draws["x"] - value))
        np.testing.assert_allclose(found.scores[..., 0], 1 - (draws["x"] - value))
    assert az_nksd.check(draws, model).verdict == "fail"


def test_an_op_of_the_users_that_is_only_in_a_transform(rng):
    state = {"shift": 0.0}

    class Shift(pt.Op):
        itypes = otypes = (pt.dscalar,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.asarray(inputs[0] + state["shift"])

    class ShiftedLog(type(pm.distributions.transforms.log)):
        def forward(self, value, *inputs):
            return Shift()(pt.log(value))

    with pm.Model() as model:
        pm.Exponential("x", 1.0, default_transform=ShiftedLog())
    draws = {"x": rng.exponential(size=(2, 50))}
    before = scored(draws, model).whole.draws
    state["shift"] = 1e-5
    np.testing.assert_allclose(scored(draws, model).whole.draws - before, 1e-5, rtol=1e-6)


def test_data_that_only_the_prior_s_draws_use(rng):
    """The hunt starts from them, though the density and the scores stay as they are."""
    with pm.Model() as model:
        pm.CustomDist(
            "x",
            pm.Data("guess", 0.0),
            logp=lambda x, guess: -(x**2) / 2,
            random=lambda guess, rng, size: rng.normal(guess, 1, size),
        )
    draws, calls = {"x": rng.normal(size=(2, 50))}, []
    for guess in (0.0, 0.0, 30.0):
        pm.set_data({"guess": guess}, model=model)
        scored(draws, model).model.remembered("use", [], lambda g=guess: calls.append(g))
    assert calls == [0.0, 30.0]


def test_a_change_of_check_bounds(rng):
    with pm.Model(check_bounds=False) as model:
        x = pm.Flat("x")
        pm.Potential("positive", check_parameters(-(x**2) / 2, x > 0))
    draws = {"x": rng.normal(size=(2, 50))}
    assert not scored(draws, model).whole.status.any()
    model.check_bounds = True
    np.testing.assert_array_equal(scored(draws, model).whole.status != 0, draws["x"] < 0)


def minibatched(rng):
    with pm.Model(coords={"group": ["a", "b"]}) as model:
        effect = pm.Normal("effect", pm.Data("centre", np.zeros(2), dims="group"), dims="group")
        batch = pm.Minibatch(rng.normal(size=20), batch_size=5)
        pm.Normal("y", effect.mean(), observed=batch, total_size=20)
    return model


def test_new_coords_of_a_model_with_minibatches(rng):
    model = minibatched(rng)
    scored({"effect": rng.normal(size=(2, 50, 2))}, model)
    pm.set_data({"centre": np.zeros(3)}, model=model, coords={"group": ["c", "d", "e"]})
    found = scored({"effect": rng.normal(size=(2, 50, 3))}, model).model
    assert found.layout("effect", (3,)).coords[0].tolist() == ["c", "d", "e"]


def test_a_new_deterministic_of_a_model_with_minibatches(rng):
    model, draws = minibatched(rng), {"effect": rng.normal(size=(2, 50, 2))}
    scored(draws, model)
    with model:
        pm.Deterministic("total", model["effect"].sum())
    assert scored(draws, model).model.constrain(np.array([[1.0, 2.0]]))["total"] == [3.0]


def test_editing_stored_scores_leaves_the_kept_ones_alone(rng):
    with pm.Model() as model:
        pm.HalfNormal("x")
    draws = {"x": abs(rng.normal(size=(2, 50)))}
    stored = az_nksd.add_scores(draws, model)
    for node in stored.children.values():
        for array in node.data_vars.values() if "nksd" in node.name else ():
            if array.dtype.kind == "f" and array.values.flags.writeable:
                array.values[...] = 7.0
    found = scored(draws, model).whole
    np.testing.assert_allclose(found.draws[..., 0], np.log(draws["x"]))
    np.testing.assert_allclose(found.scores[..., 0], 1 - draws["x"] ** 2)


def test_a_global_of_a_jax_density_with_lazy_draws(rng, tmp_path, monkeypatch):
    """A function that can be imported pickles as its name, whatever its globals hold."""
    pytest.importorskip("jax")
    da = pytest.importorskip("dask.array")
    source = "CENTRE = 0.0\ndef log_density(x):\n    return -((x - CENTRE) ** 2).sum() / 2\n"
    (tmp_path / "density_with_a_global.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    module = __import__("density_with_a_global")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    x = rng.normal(size=(2, 50, 2))
    density = az_nksd.Density(module.log_density, "jax")
    for module.CENTRE in (0.0, 3.0):
        scores = scored(da.from_array(x), density).whole.scores.compute()
        np.testing.assert_allclose(scores, module.CENTRE - x, atol=1e-5)


def test_moves_are_made_again_for_other_stored_gradients(rng, monkeypatch):
    with pm.Model() as model:
        pm.Normal("x")
    x, calls, explore = rng.normal(size=(2, 50)), [], moves.explore
    monkeypatch.setattr(moves, "explore", lambda *args: calls.append(1) or explore(*args))
    stats = {"lp": -(x**2 + np.log(2 * np.pi)) / 2, "gradient": -x[..., None]}
    groups = {"posterior": plain_dataset({"x": x}), "sample_stats": plain_dataset(stats)}
    trace = xr.DataTree.from_dict(groups)
    for change, expected in ((0, 1), (0, 1), (0.5, 2)):
        trace["sample_stats"]["gradient"].values[0, 1] += change  # No spot check meets this draw.
        az_nksd.summary(trace, model)
        assert len(calls) == expected


def test_an_interpreted_softmax_is_not_compiled(monkeypatch):
    compiled = []

    def record(op, *args):
        compiled.append(op)
        raise NotImplementedError  # PyTensor then falls back on NumPy.

    monkeypatch.setattr(COp, "make_c_thunk", record)
    x = pt.dvector()
    with pytensor.config.change_flags(cxx="g++"):
        function = graphs.on_batches([x], [pt.special.softmax(x, axis=-1)])
        np.testing.assert_allclose(function([np.log([[1.0, 3.0]])]), [[[0.25, 0.75]]])
        assert pytensor.config.cxx == "g++"
    assert not compiled


@pytest.mark.parametrize("kind", ["loop", "own operation"])
def test_the_compiler_is_kept_where_it_is_needed(kind):
    x = pt.dvector()
    y = pytensor.scan(pt.exp, x)[0] if kind == "loop" else OpFromGraph([x], [pt.exp(x)])(x)
    with pytensor.config.change_flags(cxx="g++"):
        assert graphs.interpret([x], [y], build=lambda *_, **__: pytensor.config.cxx) == "g++"

"""Few groups beside an intercept, and correlated vectors, are standardised at any scales."""

import numpy as np
import pymc as pm
import pytest

from arviz_nksd.adapters.models.pymc_model import graphs
from arviz_nksd.adapters.models.pymc_model.variables import free_variables
from tests.cure.new_forms import assert_is_exact, densities, new_form
from tests.helpers import prior_trace, slow_except

pytestmark = pytest.mark.usefixtures("on_numpy")

SETTING = """
rows = np.arange(12)
sd, other = pm.LogNormal("sd"), pm.LogNormal("other", 0, 0.5)
a = pm.Normal("a", 1, 10)
kernel = sd**2 * pm.gp.cov.Matern32(1, other)
places = np.arange(6.0)[:, None]
"""
JOINT = {
    "crossed": (
        'x = a + sd * pm.Normal("u", shape=3)[rows % 3]\n'
        'x += pm.Normal("v", 0, other, shape=4)[rows % 4]',
        "auv",
    ),
    "about their mean": ('x = pm.Normal("u", a, sd, shape=3)[rows % 3]', "au"),
    "lines": (
        'slope = pm.Normal("b", 0, 10) + other * pm.Normal("v", shape=3)[rows % 3]\n'
        'x = a + sd * pm.Normal("u", shape=3)[rows % 3] + slope * (2 + rows / 12)',
        "abuv",
    ),
    "vector": (
        'x = pm.MvNormal("u", a + np.zeros(6), chol=sd * np.tri(6))[rows % 6]',
        "au",
    ),
    "scaled vector": (
        'x = a + (sd * pm.MvNormal("u", np.ones(6), chol=np.tri(6)))[rows % 6]',
        "au",
    ),
    "centred process": (
        'x = a + pm.gp.Latent(cov_func=kernel).prior("f", places, reparameterize=False)[rows % 6]',
        "af",
    ),
    "non-centred process": (
        'x = a + pm.gp.Latent(cov_func=kernel).prior("f", places)[rows % 6]',
        ["a", "f_rotated_"],
    ),
}


def build(lines, noise=None):
    with pm.Model() as model:
        exec(SETTING + lines, names := {"pm": pm, "np": np})
        noise = noise or pm.LogNormal("noise", -1, 0.3)
        pm.Normal("y", names["x"], noise, observed=np.sin(np.arange(12)))
    return model


def joined(plan):
    return {member.name for form in plan.joint for member in form.members}


@pytest.mark.parametrize("case", slow_except(JOINT))
def test_a_normal_model_becomes_standard_normal_at_any_scales(case, rng):
    lines, names = JOINT[case]
    form = new_form(build(lines))
    assert joined(form.plan) == {*names}
    assert_is_exact(form)

    # Each of three draws of the scales is taken twice: with the rest at random, and at zero.
    old = form.scored.model
    values = old.split(np.repeat(rng.normal(0, 1.5, (3, old.dim)), 2, axis=0))
    for name in names:
        values[name][1::2] = 0
    squares = sum((values[name].reshape(6, -1) ** 2).sum(axis=1) for name in names)
    density = densities(form.model, values)
    np.testing.assert_allclose(density[1::2] - density[::2], squares[::2] / 2, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lines", "changed"),
    [
        ('x = pm.LogNormal("u", a / 10, sd / 10, shape=3)[rows % 3]', ("a", "u")),
        (
            'x = a + sd * pm.Normal("u", shape=2)[rows % 2]\n'
            'x += other * pm.Normal("v", shape=6)[rows % 6]',
            ("a", "u", "v"),
        ),
    ],
)
def test_a_joint_form_takes_bounds_and_can_be_followed(lines, changed):
    form = new_form(build(lines))
    assert (joined(form.plan), form.plan.changed) == ({"a", "u"}, changed)
    assert_is_exact(form)


@pytest.mark.slow
def test_no_cholesky_factor_is_paid_for_where_the_data_say_little():
    plan = new_form(build(JOINT["non-centred process"][0], noise=100)).plan
    assert plan.changed == ()
    assert plan.left_alone == {"f_rotated_": "its non-centred form suits it"}


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_the_samplers_gradient_of_a_joint_form_can_be_built():
    """On PyMC 5, some ways to write the same transform are rewritten without end."""
    new = new_form(build(JOINT["crossed"][0])).model
    function = new.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    start = new.initial_point()
    density, _ = function(np.concatenate([value.ravel() for value in start.values()]))
    values = {rv.name: start[new.rvs_to_values[rv].name][None] for rv in new.free_RVs}
    assert density == pytest.approx(densities(new, values)[0])


@pytest.mark.slow
def test_the_draws_of_a_rewritten_process_are_read_with_no_error_logged(caplog):
    model = build(JOINT["non-centred process"][0])
    trace = prior_trace(model, draws=10)
    better = new_form(model).model
    free = free_variables(better)
    draws = [trace["posterior"][variable.name].values[0] for variable in free]
    outputs = graphs.transform_function(better, free, [False] * len(free))(draws)
    *_, there_and_back, _ = outputs  # The process is the last variable.
    np.testing.assert_allclose(there_and_back, draws[-1], rtol=1e-6)
    assert [record for record in caplog.records if record.levelname == "ERROR"] == []

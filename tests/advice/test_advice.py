"""What `advise` and a failing `check` say, for draws whose scores are known exactly."""

import json
from dataclasses import replace

import arviz as az
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import arviz_nksd as az_nksd
from arviz_nksd import cli
from arviz_nksd.core.draws.sample import Points
from arviz_nksd.explain.numerics.cost import STIFFNESS_POWER
from arviz_nksd.explain.numerics.effects import (
    CENTRED,
    CENTRED_ON_ZERO,
    LINKS,
    NON_CENTRED,
    EffectFormula,
    find_formulas,
)
from benchmarks.models.targets import autoregressive
from tests.helpers import DATA, assert_rate_at_least, normal_trace, tree
from tests.plots import cases

FORMS = st.sampled_from([CENTRED, CENTRED_ON_ZERO, NON_CENTRED])


def log_density(x, form, link):
    """The coordinates are a location, a scale, and five elements with one count each."""
    mu, log_sd, sampled = x[:, :1], link.log_sd(x[:, 1:2]), x[:, 2:]
    z = (sampled - form.shifted * mu) / np.exp(form.scaled * log_sd)
    rate = mu + np.exp(log_sd) * z
    terms = np.arange(5) * rate - np.exp(rate) - z**2 / 2 - form.scaled * log_sd
    return terms.sum(axis=1) - np.cosh(x[:, :2]).sum(axis=1)


def scored(x, form, link):
    steps = 1e-6 * np.eye(x.shape[1])
    rises = [log_density(x + h, form, link) - log_density(x - h, form, link) for h in steps]
    return Points(x, np.transpose(rises) / 2e-6)


@given(FORMS, FORMS, st.sampled_from(LINKS))
def test_an_effect_is_recognised_and_mapped_to_the_scores_of_its_other_forms(form, other, link):
    points = scored(np.random.default_rng(0).normal(0, 0.4, (300, 7)), form, link)
    variables, bounded = [*map(np.array, (0, 1)), np.arange(2, 7)], np.full(7, link.bounded)
    [(number, effect)] = find_formulas(points, variables, bounded).items()
    assert (number, effect.form, effect.link, effect.parents.tolist()) == (2, form, link, [0])
    np.testing.assert_allclose(effect.log_factor, 0, atol=1e-3)
    location = sparse.csr_array(np.eye(7, 1) * np.ones(5))
    exact = EffectFormula(effect.columns, form, np.ones(5, int), link, np.zeros(5), location)
    moved = exact.in_form(points, other)
    np.testing.assert_allclose(moved.scores, scored(moved.draws, other, link).scores, atol=1e-5)


@pytest.mark.parametrize("shape", [(4, 1000, 1), (4, 1000, 30), (1, 150, 10), (4, 500, 600)])
def test_independent_normals_get_no_advice(shape, rng):
    table = az_nksd.advise(normal_trace(rng.normal(size=shape)))
    assert set(table["change"]) <= ({"more draws"} if shape[0] == 1 or shape[2] > 99 else set())
    assert table.columns.tolist() == ["change", "variable", "scale", "location", "gain", "how"]
    if table.empty:
        assert "Nothing is worth changing" in repr(table)
        assert "Nothing is worth changing" in table._repr_html_()


@pytest.mark.study
def test_the_draws_that_are_advised_are_enough(rng):
    def run(length):
        return normal_trace(autoregressive(rng, (4, length, 3), 0.9))

    asked = [int(az_nksd.advise(run(1000))["how"][0].split()[1]) for _ in range(60)]
    passed = [az_nksd.check(run(draws), alpha=None).passed for draws in asked]
    assert_rate_at_least(passed, 0.9)
    assert np.median(asked) < 4 * 1900  # At which the ESS is 400.


def test_more_draws_are_no_cure_for_chains_in_different_modes(rng):
    x = rng.normal(size=(4, 500, 2))
    table = az_nksd.advise(az_nksd.from_arrays(x + np.reshape([0, 0, 9, 9], (4, 1, 1)), -x))
    assert table.empty
    assert "trouble remains" in [cause["cause"] for cause in table.attrs["causes"]]


def test_a_ridge_is_named_and_its_gain_follows_its_shape(rng):
    [row] = az_nksd.advise(*cases.slow_ridge(rng)).itertuples()
    assert (row.change, row.variable, row.scale) == ("dense mass", "x[0], x[1]", None)
    # The scores lie along the narrow direction, and are normal with a variance of 200.
    width, stiffness = 1.995**0.5, 3**0.25 / (2 * 0.005) ** 0.5
    of_a_round_normal = (2**0.25) ** STIFFNESS_POWER
    assert row.gain == pytest.approx(
        width * stiffness**STIFFNESS_POWER / of_a_round_normal, rel=0.5
    )


def test_only_selected_effects_change_and_broken_chains_are_left_out(rng):
    trace = cases.funnel(rng)
    assert az_nksd.advise(trace, var_names="v").empty
    trace["posterior_nksd_scores/x"][1, 5] = np.nan
    table = az_nksd.advise(trace)
    assert table["variable"].tolist() == ["x"]
    assert "chain[1]" in table.attrs["notes"][0]
    assert "exp(v) * z" in repr(table)
    assert "non-centre" in repr(table[["change", "gain"]])


def test_stored_scores_give_the_same_advice_also_through_the_command(rng, tmp_path, capsys):
    trace, model = cases.unvisited_tail(rng)
    table, stored = az_nksd.advise(trace, model), az_nksd.add_scores(trace, model, search=0)
    assert table.equals(az_nksd.advise(stored.chunk({"draw": 300})))
    stored.to_netcdf(tmp_path / "trace.nc")
    assert cli.main(["advise", str(tmp_path / "trace.nc"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["advice"] == table.to_dict("records")


def test_a_failing_check_opens_with_the_advice_and_tells_a_stall_once(rng):
    trace, model = cases.unvisited_tail(rng)
    for name in ("v", "x"):
        for chain in (0, 2):
            trace[f"posterior/{name}"][chain, 100:400] = trace[f"posterior/{name}"][chain, 100]
    report = az_nksd.check(trace, model)
    text = " ".join(str(report).split())
    assert text.startswith("FAIL (accepted chains: none) Likeliest cause: x is centred")
    assert az_nksd.advise(trace, model)["how"][0] in report.next_step
    for said in ("stood still", "where no chain went", "Non-centre x"):
        assert text.count(said) == 1
    assert all(reason.endswith(("Non-centre x.", "this very model.")) for reason in report.reasons)
    assert len([cause for cause in report.causes if cause["cause"] == "stalled"]) == 3
    assert "a new reason" in str(replace(report, reasons=["a new reason"]))


@pytest.mark.parametrize(
    ("case", "cause", "step"),
    [
        (cases.slow_ridge, "ridge along x[0], x[1]", "mass matrix"),
        (cases.missed_mode, "missed a mode", "regions()"),
        (cases.shifted_chain, "do not follow the model", "parameters()"),
        (cases.broken_chain, "is broken", "sample again"),
        (cases.too_short, "too slowly, or too little", "longer"),
        (cases.good, "", ""),
    ],
)
def test_the_likeliest_cause(case, cause, step, rng):
    report = az_nksd.check(*case(rng))
    assert cause in report.likeliest_cause
    assert step in report.next_step
    assert report.passed == (report.next_step == "")


@pytest.mark.slow
@pytest.mark.usefixtures("interpreted")
def test_a_stall_is_placed_on_the_scale_of_the_model(rng):
    import pymc as pm

    with pm.Model() as model:
        pm.Uniform("f", 2, 3), pm.Dirichlet("w", np.full(3, 5))
    f, w = rng.uniform(2, 3, (2, 400)), rng.dirichlet([5, 5, 5], (2, 400))
    f[0, 100:300], w[0, 100:300] = 2.25, [0.5, 0.3, 0.2]
    text = " ".join(az_nksd.check(tree(f=f, w=w), model, search=0).reasons)
    assert "f = 2.25" in text
    assert "w[0] = 0.5" in text


@pytest.mark.parametrize("flag", ["reached_max_treedepth", "maxdepth_reached"])
def test_the_signs_of_the_sampler_are_notes_that_change_no_verdict(flag, rng):
    trace, energy = cases.good(rng)[0], autoregressive(rng, (4, 1000, 1), 0.95)[..., 0]
    energy[0] = rng.normal(size=1000)
    stats = {flag: np.arange(4000).reshape(4, -1) < 70, "energy": energy}
    trace["sample_stats"] = tree(**stats)["posterior"].to_dataset()
    report = az_nksd.check(trace)
    facts = {cause["cause"]: cause["facts"] for cause in report.causes}
    assert report.passed
    assert facts["largest tree depth"]["count"] == 70
    assert facts["low E-BFMI"]["chains"] == ["chain[1]", "chain[2]", "chain[3]"]
    assert facts["low E-BFMI"]["value"] == pytest.approx(az.bfmi(energy).min())
    assert sum("tree depth" in note or "E-BFMI" in note for note in report.notes) == 2


def test_stan_users_hear_only_of_stan():
    trace = az_nksd.from_cmdstan(DATA / "cmdstan" / "divergent.csv")
    text = f"{az_nksd.check(trace)} {az_nksd.advise(trace)}"
    assert "adapt_delta" in text
    assert not any(word in text for word in ("pm.", "target_accept", "idata_kwargs"))


@pytest.mark.parametrize("case", [cases.unvisited_tail, cases.slow_ridge])
def test_the_plot_shows_the_shape_before_and_after(case, rng):
    axes = {ax.get_title("left"): ax for ax in az_nksd.plot_diagnosis(*case(rng)).axes}

    def dependence(title):
        x, y = axes[title].collections[0].get_offsets().T
        return max(abs(np.corrcoef(own, y)[0, 1]) for own in (x, np.log(abs(x))))

    assert dependence("As sampled") > 0.5
    assert dependence("After the change") < 0.2

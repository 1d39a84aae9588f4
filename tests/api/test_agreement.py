"""The public functions tell one story, and each says what it could not test."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.text import Text
from scipy import special

import arviz_nksd as az_nksd
from arviz_nksd.cli import main
from benchmarks.models.targets import density_of_x
from tests.helpers import DATA, STRICT, normal_trace, tree
from tests.plots import cases

pytestmark = pytest.mark.ci_on_older

SHAPE = (4, 1000)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def with_a_bystander(weights, means):
    own = cases.mixture(weights, means)
    return az_nksd.Density(
        lambda p: own.log_density(p) - p["other"] ** 2 / 2,
        lambda p: {**own.gradient(p), "other": -p["other"]},
        vectorized=True,
    )


def lopsided(rng):
    return rng.normal(np.where(rng.random(SHAPE) < 0.9, -5, 5))


def wrong_weights(rng):
    return tree(mu=lopsided(rng)), cases.mixture([0.5, 0.5], [-5, 5])


def tail_beside_a_missed_mode(rng):
    """Half of the posterior is a funnel, and the other half a normal far from it."""
    trace, funnel = cases.unvisited_tail(rng)

    def parts(p):
        far = -((p["v"] - 30) ** 2 + (p["x"] ** 2).sum(axis=1)) / 2
        return funnel.log_density(p) - np.log(3), far

    def gradient(p):
        own, far = parts(p)
        weight, inner = np.exp(own - np.logaddexp(own, far)), funnel.gradient(p)
        of_x = weight[:, None] * inner["x"] - (1 - weight[:, None]) * p["x"]
        return {"v": weight * inner["v"] + (1 - weight) * (30 - p["v"]), "x": of_x}

    return trace, az_nksd.Density(lambda p: np.logaddexp(*parts(p)), gradient, vectorized=True)


def facts_of(causes, cause):
    return next(c["facts"] for c in causes if (c["cause"], c["row"]) == (cause, "pooled"))


def words(artist):
    return " ".join(" ".join(text.get_text() for text in artist.figure.findobj(Text)).split())


@pytest.mark.parametrize("seed", [0, pytest.param(7, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("case", "cause", "in_summary"),
    [
        (wrong_weights, "wrong mode weights", True),
        (cases.unvisited_tail, "unvisited tail", True),
        (cases.missed_mode, "missed mode", False),
        (tail_beside_a_missed_mode, "unvisited tail", False),
    ],
)
def test_a_region_has_one_name_and_one_mass(case, cause, in_summary, seed, rng):
    trace, model = case(rng)
    facts = facts_of(az_nksd.check(trace, model, random_seed=seed).causes, cause)
    stored = az_nksd.add_scores(trace, model, random_seed=seed)
    where = facts.get("where") or f"below v = {facts['value']:.3g}"
    for inputs in ((trace, model), (stored,)):
        row = az_nksd.regions(*inputs, random_seed=seed).set_index("where").loc[where]
        assert (row["mass"], row["mass_se"]) == (facts["mass"], facts["mass_se"])
        if in_summary or len(inputs) == 1:
            table = az_nksd.summary(*inputs, random_seed=seed)
            assert facts_of(table.attrs["causes"], cause)["mass"] == facts["mass"]
    view = cases.pictured(trace, model, random_seed=seed).against_model
    if case is not tail_beside_a_missed_mode:
        assert facts["mass"] in ([mass for _, mass in view.modes] or [view.unvisited[2]])


def test_the_diagnosis_draws_the_trajectory(rng):
    trace, model = cases.narrow_and_skewed(rng)
    expected = az_nksd.trajectory(trace, model, random_seed=5)
    xr.testing.assert_identical(
        cases.pictured(trace, model, random_seed=5).trajectory.assign_attrs(note=""), expected
    )
    pooled = az_nksd.plot_diagnosis(trace, model, random_seed=5).axes[0].lines[-1]
    np.testing.assert_array_equal(pooled.get_ydata(), expected["ksd"].sel(row="pooled"))


def test_summary_and_parameters_give_the_same_errors(rng):
    trace, model = cases.narrow_and_skewed(rng)
    ratios = {
        az_nksd.parameters(trace, model).loc["a", "sd_ratio"],
        facts_of(az_nksd.summary(trace, model).attrs["causes"], "mismatch")["sd_ratio"],
        facts_of(az_nksd.check(trace, model, tolerance=0.45).causes, "mismatch")["sd_ratio"],
    }
    assert len(ratios) == 1


def test_another_seed_gives_another_hunt(rng):
    trace, model = cases.missed_mode(rng)
    masses = [az_nksd.regions(trace, model, random_seed=seed)["mass"][0] for seed in (0, 0, 1)]
    assert masses[0] == masses[1] != masses[2]


def test_a_missed_mode_is_told_by_every_function_that_knows_of_it(rng):
    trace, model = cases.missed_mode(rng)
    stored = az_nksd.add_scores(trace, model)
    assert az_nksd.summary(trace, model, alpha=STRICT).loc["pooled", "reason"] == ""
    assert az_nksd.summary(stored, alpha=STRICT).loc["pooled", "reason"].startswith("missed mode")
    assert "missed mode" in az_nksd.parameters(stored)["note"].item()
    for inputs in ((trace, model), (stored,)):
        table = az_nksd.estimate(*inputs)
        assert (table.attrs["verdict"], table["gain"].item()) == ("fail", 1)
        assert "missed mode" in table.attrs["note"]
    assert az_nksd.estimate(trace, model, search=0)["gain"].item() > 1


def test_the_command_takes_search(rng, tmp_path, capsys):
    path = str(tmp_path / "trace.nc")
    az_nksd.add_scores(*cases.missed_mode(rng)).to_netcdf(path)
    for command in ("check", "estimate"):
        assert main([command, path, "--search", "0"]) == 0
        assert main([command, path, "--search", "99"]) == 1
        assert "48 starts, not 99" in " ".join(capsys.readouterr().out.split())
    assert main(["plot", path, "--search", "9"]) == 2


@pytest.mark.parametrize("frozen", [np.s_[:], np.s_[1:], np.s_[2]], ids=["all", "most", "one"])
def test_a_frozen_bystander_hides_no_wrong_weights(frozen, rng):
    other, model = rng.normal(size=SHAPE), with_a_bystander([0.5, 0.5], [-5, 5])
    other[frozen] = 0.3
    report = az_nksd.check(tree(other=other, mu=lopsided(rng)), model, var_names="mu")
    assert {c["cause"] for c in report.causes if c["verdict"] == "fail"} == {"wrong mode weights"}
    assert set(report.summary["verdict"]) == {"fail"}
    right = tree(other=other, mu=rng.normal(rng.choice([-5, 5], SHAPE)))
    assert az_nksd.check(right, model, var_names="mu", alpha=STRICT)


def test_a_frozen_chain_does_not_bend_the_masses_of_the_others(rng):
    x = rng.normal(rng.choice([-5, 5], SHAPE, p=[0.3, 0.7]))
    x[1] = 20
    table = az_nksd.regions(tree(mu=x), cases.mixture([0.3, 0.7], [-5, 5]))
    np.testing.assert_allclose(table["mass"], [0.7, 0.3], atol=1e-3)


def everything_said(*inputs, search=48, **options):
    """The text of each function that uses the moves."""
    hunting = {"search": search, **options}
    return {
        "summary": " ".join(repr(az_nksd.summary(*inputs, **options)).split()),
        "plot_test": words(az_nksd.plot_test(*inputs, **options)),
        "check": " ".join(az_nksd.check(*inputs, **hunting).notes),
        "regions": az_nksd.regions(*inputs, **hunting)["note"][0],
        "plot_regions": words(az_nksd.plot_regions(*inputs, **hunting)),
        "plot_diagnosis": words(az_nksd.plot_diagnosis(*inputs, **hunting)),
    }


def test_a_chain_that_the_stored_moves_left_out_is_named(rng):
    other = rng.normal(size=SHAPE)
    other[2] = 0.3
    stored = az_nksd.add_scores(
        tree(other=other, mu=lopsided(rng)), with_a_bystander([0.5, 0.5], [-5, 5])
    )
    for name, text in everything_said(stored.isel(chain=[0, 2]), var_names="mu").items():
        assert "tested without chain[2]" in text, name
    with xr.open_datatree(DATA / "scores_v2.nc") as old:
        notes = az_nksd.check(old["frozen"].copy(), var_names="x").notes
    assert "tested without chain[0], chain[1]" in notes[0]


def test_a_larger_search_than_the_stored_one_is_named(rng):
    stored = az_nksd.add_scores(*cases.good_with_a_model(rng))
    said = everything_said(stored, search=5000)
    said["estimate"] = az_nksd.estimate(stored, search=5000).attrs["note"]
    for name, text in said.items():
        assert ("48 starts, not 5000" in text) == (name not in ("summary", "plot_test")), name
    with pytest.warns(UserWarning, match="48 starts, not 5000"):
        az_nksd.add_scores(stored, search=5000)


def test_exceptions_away_from_the_draws_are_counted_and_the_first_named(rng):
    raised = []

    def log_density(x):
        if x > 6:
            raised.append(x)
            raise KeyError(f"number {len(raised)}")
        return -(x**2) / 2

    trace, model = (
        tree(x=rng.normal(size=SHAPE)),
        az_nksd.Density(lambda p: log_density(p["x"]), lambda p: {"x": -p["x"]}),
    )
    facts = facts_of(az_nksd.check(trace, model).causes, "density raised")
    assert facts == {"points": len(raised), "first": "KeyError: 'number 1'"}
    assert "density raised" in az_nksd.estimate(trace, model).attrs["note"]
    for name, text in everything_said(az_nksd.add_scores(trace, model)).items():
        assert "raised an exception" in text, name


def test_exceptions_in_the_exact_chains_are_named(rng):
    def log_density(x):
        if (x > 2).any():
            raise OverflowError
        return 2 * x[:, 0] - np.exp(x[:, 0])

    model = density_of_x(log_density, lambda x: 2 - np.exp(x))
    table = az_nksd.parameters(tree(x=rng.normal(0.5, 0.1, (2, 500, 1))), model)
    assert "first OverflowError" in table["note"].item()


def test_exceptions_of_a_pytensor_op_of_the_users_are_counted(on_numpy, rng):
    import pymc as pm
    import pytensor.tensor as pt
    from pytensor.compile import ops

    @getattr(ops, "wrap_py", ops.as_op)(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def flat(x):
        return np.array({True: 0.0}[bool(x < 7)])

    with pm.Model() as model:
        pm.Potential("flat", flat(pm.Normal("x")))
    report = az_nksd.check(tree(x=rng.normal(size=(2, 300))), model, search=4)
    assert facts_of(report.causes, "density raised")["first"] == "KeyError: False"


def test_scores_alone_say_that_they_saw_no_modes(rng):
    trace = normal_trace(rng.normal(size=(*SHAPE, 2)))
    table = az_nksd.summary(trace, alpha=STRICT)
    assert set(table["reason"]) == {""}
    for text in (repr(table), table._repr_html_(), repr(az_nksd.estimate(trace))):
        assert "Modes and unvisited tails were not tested" in text


def test_a_column_that_records_no_divergence_changes_no_verdict(rng):
    trace, model = cases.unvisited_tail(rng)
    trace["sample_stats/diverging"][:] = False
    bare = xr.DataTree.from_dict({"posterior": trace["posterior"].to_dataset()})
    for tolerance in (0.1, 2):
        with_column, without = (az_nksd.check(t, model, tolerance=tolerance) for t in (trace, bare))
        assert with_column.criteria["stein"] == without.criteria["stein"]


def test_a_tolerance_holds_for_each_failing_chain_too(rng):
    x = rng.normal(size=(4, 5000, 2))
    x[0, :, 0] += 0.3
    for tolerance, verdict in ((0.2, "fail"), (0.4, "pass")):
        report = az_nksd.check(normal_trace(x), tolerance=tolerance, max_rhat=None, min_ess=None)
        assert report.verdict == verdict
        assert {c["excused"] for c in report.causes if c["cause"] == "mismatch"} == {bool(report)}


def test_with_exact_chains_a_larger_tolerance_never_fails_what_passed(rng):
    model = cases.narrow_and_skewed(rng)[1]
    trace = tree(a=np.log(rng.gamma(2, size=SHAPE)) + 0.15)
    passed = [
        az_nksd.check(trace, model, tolerance=t, search=0).passed
        for t in np.arange(0.16, 0.4, 0.03)
    ]
    assert passed == sorted(passed)
    assert set(passed) == {False, True}


@pytest.mark.parametrize("change", [abs, lambda x: x + 12], ids=["half", "far"])
def test_regions_claims_no_mass_for_draws_that_do_not_fit(change, rng):
    table = az_nksd.regions(
        tree(x=change(rng.normal(size=(*SHAPE, 1)))),
        density_of_x(lambda x: -(x[:, 0] ** 2) / 2, lambda x: -x),
    )
    assert table[["mass", "mass_se"]].isna().all(axis=None)
    assert "not measured" in words(az_nksd.plot_regions(table))


@pytest.mark.parametrize(
    ("centres", "sd", "names"),
    [
        ([[2000.1], [2000.4]], 0.02, ["x[0] near 2000.1", "x[0] near 2000.4"]),
        ([[1.00001], [1.00002]], 5e-7, ["x[0] near 1.00001", "x[0] near 1.00002"]),
        ([[1, 1, 1], [31, 21, 1], [31, 21, 11]], 1, None),
    ],
)
def test_modes_get_names_that_differ(centres, sd, names, rng):
    centres, masses = np.array(centres), [0.6, 0.4] if names else [0.5, 0.3, 0.2]

    def terms(x):
        return np.log(masses) - (((x[:, None] - centres) / sd) ** 2).sum(axis=2) / 2

    model = density_of_x(
        lambda x: np.logaddexp.reduce(terms(x), axis=1),
        lambda x: (special.softmax(terms(x), axis=1) @ centres - x) / sd**2,
    )
    x = rng.normal(centres[rng.choice(len(masses), SHAPE, p=masses)], sd)
    found = az_nksd.regions(tree(x=x), model)["where"].tolist()
    assert len(set(found)) == len(masses)
    assert names in (None, found)

"""The lines in `how` are run, and must give the same posterior in the advised form."""

import textwrap
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.distributions.transforms import ZeroSumTransform

import arviz_nksd as az_nksd
from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.causes.changes import Centre
from arviz_nksd.reporting.code_lines import how
from tests.helpers import prior_trace, slow_except, tree, verdicts
from tests.verdict.made import FORM

GROUPS = 12
COORDS = {"group": range(GROUPS), "term": ["a", "b"]}
Y = np.linspace(-3, 5, GROUPS)
ERROR = 0.05
MU, TAU = 'mu = pm.Normal("mu", 1, 2)', 'tau = pm.LogNormal("tau")'


def build(*lines):
    names = {"pm": pm, "np": np, "Y": Y, "ERROR": ERROR}
    with pm.Model(coords=COORDS) as model:
        exec("\n".join(lines), names)
    return model


def theta(mean="mu", sd="sigma=tau", size='dims="group"'):
    return f'theta = pm.Normal("theta", {mean}, {sd}, {size})'


VECTORS = 'mu = pm.Normal("mu", 1, 2, shape=2); tau = pm.LogNormal("tau", shape=2)'
FUNNELS = {
    "sd": ([MU, TAU], theta(), "tau", "mu"),
    "no mean": ([TAU], theta("0", size="shape=9"), "tau", None),
    "variance": ([MU, 'v = pm.LogNormal("v", 0, 2)'], theta(sd="sigma=v**0.5"), "v", "mu"),
    "precision": ([MU, 'p = pm.LogNormal("p", 0, 2)'], theta(sd="tau=p"), "p", "mu"),
    "bounded": ([MU, 'tau = pm.Uniform("tau", 0, 7)'], theta(), "tau", "mu"),
    "log": ([MU, 'v = pm.Normal("v", 0, 2)'], theta(sd="sigma=pm.math.exp(v / 2)"), "v", "mu"),
    "elements": ([VECTORS], theta("mu[0]", "sigma=tau[1]"), "tau[1]", "mu[0]"),
    "columns": ([VECTORS], theta(size='dims=("group", "term")'), "tau", "mu"),
    "rows": ([VECTORS], theta("mu[:, None]", "sigma=tau[:, None]", "shape=(2, 9)"), "tau", "mu"),
    "a multiple": ([MU, TAU, "sd = tau / 3"], theta(sd="sigma=sd"), "tau", "mu"),
    "regression": (
        [TAU, 'b = pm.Normal("b", shape=2); mean = b[0] + b[1] * Y'],
        theta("mean"),
        "tau",
        "b",
    ),
    "levels": (
        [TAU, 'top = pm.Normal("top", shape=3); mean = top[np.arange(12) % 3]'],
        theta("mean"),
        "tau",
        "top",
    ),
    "zero sum": ([TAU], 'theta = pm.ZeroSumNormal("theta", tau, dims="group")', "tau", None),
}


@pytest.mark.ci_on_older
@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("case", slow_except(FUNNELS, "sd"))
def test_non_centring_in_pymc(case, rng):
    before, line, scale, location = FUNNELS[case]
    model = build(*before, line)
    row = az_nksd.advise(prior_trace(model, draws=200), model).iloc[0]
    assert row[:4].tolist() == ["non-centre", "theta", scale, location]
    assert row["gain"] > 3

    assert_non_centred(model, build(*before, row["how"]), rng)


def assert_non_centred(model, cured, rng):
    """At any point, the densities differ by the Jacobian alone, which is the product of the sds."""
    assert "theta_offset" in [rv.name for rv in cured.free_RVs]
    point = cured.initial_point()
    point = {name: value + rng.normal(0, 0.5, value.shape) for name, value in point.items()}
    offsets = next(name for name in point if name.startswith("theta_offset"))
    effect = getattr(cured["theta"], "values", cured["theta"])
    evaluate = cured.compile_fn(cured.replace_rvs_by_values([effect]), inputs=cured.value_vars)
    transform = model.rvs_to_transforms[model["theta"]] and ZeroSumTransform([-1])

    def sampled(z):
        [value] = evaluate(point | {offsets: z})
        return value if transform is None else transform.forward(pm.math.constant(value)).eval()

    z, old = point[offsets], {name: point[name] for name in point if name != offsets}
    jacobian = np.log(sampled(z + 1) - sampled(z)).sum()
    old[model.value_vars[-1].name] = sampled(z)
    assert model.compile_logp()(old) + jacobian == pytest.approx(cured.compile_logp()(point))


def pinned(rng):
    """Draws that are close to those of a hierarchy whose data fix each element."""
    shape = (2, 500)
    tau = Y.std() * np.sqrt(GROUPS / rng.chisquare(GROUPS, shape))
    mu = rng.normal(Y.mean(), tau / GROUPS**0.5)
    values = rng.normal(Y, ERROR, (*shape, GROUPS))
    deviation = values - mu[..., None]
    return {"mu": mu, "tau": tau, "theta": values, "a": deviation, "z": deviation / tau[..., None]}


Z, DATA = 'z = pm.Normal("z", dims="group")', 'pm.Normal("y", {}, ERROR, observed=Y)'
PINNED = {
    "deterministic": (
        "z",
        f'{Z}; theta = pm.Deterministic("theta", mu + tau * z)',
        DATA.format("theta"),
    ),
    "in a sum": ("z", Z, DATA.format("mu + tau * z")),
    "centred on zero": ("a", 'a = pm.Normal("a", 0, tau, dims="group")', DATA.format("mu + a")),
}


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("case", slow_except(PINNED, "deterministic"))
def test_centring_in_pymc(case, rng):
    (name, lines, data), draws = PINNED[case], pinned(rng)
    model = build(MU, TAU, lines, data)
    trace = tree(**{key: draws[key] for key in model.named_vars if key in draws})
    [row] = az_nksd.advise(trace, model).itertuples()
    assert (row.change, row.variable, row.scale, row.location) == ("centre", name, "tau", "mu")

    cured = build(MU, TAU, row.how, data)
    old, new = model.compile_logp(), cured.compile_logp()
    for at in range(3):
        shared = {"mu": draws["mu"][0, at], "tau_log__": np.log(draws["tau"][0, at])}
        centred = new({**shared, cured.free_RVs[-1].name: draws["theta"][0, at]})
        jacobian = GROUPS * shared["tau_log__"] * (name == "z")
        assert old({**shared, name: draws[name][0, at]}) == pytest.approx(centred + jacobian)


def renamed(trace, **dims):
    trace["posterior"] = trace["posterior"].to_dataset().rename(dims)
    return trace


SIZES = {
    "only in the model": ('dims="group"', {}),
    "only in the trace": ("shape=9", {"theta_dim_0": "made up"}),
    "others in the trace": ('dims="group"', {"theta_dim_0": "made up"}),
    "with no coords": ('dims="theta_dim_0", shape=9', {}),
}


@pytest.mark.ci_on_newer
@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("case", slow_except(SIZES, "others in the trace"))
def test_a_line_has_the_dims_of_the_model(case):
    size, in_trace = SIZES[case]
    model = build(MU, TAU, theta(size=size))
    trace = renamed(prior_trace(model, draws=200), **in_trace)
    line = az_nksd.advise(trace, model)["how"][0]
    assert az_nksd.advise(az_nksd.add_scores(trace, model, search=0))["how"][0] == line
    cured, dims = build(MU, TAU, line), model.named_vars_to_dims.get("theta")
    assert [cured.named_vars_to_dims.get(name) for name in ("theta", "theta_offset")] == [dims] * 2
    assert cured.initial_point()["theta_offset"].shape == model.initial_point()["theta"].shape


@pytest.mark.slow
@pytest.mark.ci_on_older
@pytest.mark.usefixtures("interpreted")
def test_a_centred_variable_keeps_the_dims_of_its_deterministic(rng):
    lines = 'theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=12), dims="group")'
    model, draws = build(MU, TAU, lines, DATA.format("theta")), pinned(rng)
    [line] = az_nksd.advise(tree(**{k: draws[k] for k in ("mu", "tau", "z", "theta")}), model)[
        "how"
    ]
    assert build(MU, TAU, line).named_vars_to_dims == {"theta": ("group",)}


NAMED = 'mu = pmd.Normal("mu", 1, 2); tau = pmd.LogNormal("tau")'
BY_DIMS = {
    "sd": (NAMED, 'pmd.Normal("theta", mu, tau, dims="group")'),
    "log": (
        'v = pmd.Normal("v", 0, 2)',
        'pmd.Normal("theta", 0, pmd.math.exp(v / 2), dims="group")',
    ),
    "rows": (
        'tau = pmd.LogNormal("tau", dims="term")',
        'pmd.Normal("theta", 0, tau, dims=("term", "group"))',
    ),
    "zero sum": (
        'tau = pmd.LogNormal("tau")',
        'pmd.ZeroSumNormal("theta", tau, core_dims="group")',
    ),
    "plain effect": (NAMED, 'pm.Normal("theta", mu.values, tau.values, dims="group")'),
    "plain scale": (f"{MU}; {TAU}", 'pmd.Normal("theta", mu, tau, dims="group")'),
}


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("case", slow_except(BY_DIMS, "sd"))
def test_non_centring_with_pymc_dims(case, rng):
    pytest.importorskip("pymc", minversion="5.28")
    before, line = f"import pymc.dims as pmd; {BY_DIMS[case][0]}", BY_DIMS[case][1]
    model = build(before, line)
    cured = build(before, az_nksd.advise(prior_trace(model, draws=200), model)["how"][0])
    assert cured.named_vars_to_dims["theta"] == model.named_vars_to_dims["theta"]
    assert type(cured["theta"]) is type(model["theta"])
    assert_non_centred(model, cured, rng)


@pytest.mark.slow
@pytest.mark.usefixtures("interpreted")
def test_centring_with_pymc_dims(rng):
    pytest.importorskip("pymc", minversion="5.28")
    before, draws = f"import pymc.dims as pmd; {NAMED}", pinned(rng)
    data = 'pmd.Normal("y", mu + tau * z, ERROR, observed=pmd.as_xtensor(Y, dims=("group",)))'
    model = build(before, 'z = pmd.Normal("z", dims="group")', data)
    shared = {"mu": draws["mu"], "tau": draws["tau"]}
    [line] = az_nksd.advise(tree(**shared, z=draws["z"]), model)["how"]
    assert az_nksd.advise(tree(**shared, z_centred=draws["theta"]), build(before, line, data)).empty


@pytest.mark.slow
@pytest.mark.ci_on_newer
@pytest.mark.usefixtures("interpreted")
def test_a_prior_of_no_known_family_is_named_and_gets_no_line():
    model = build(MU, TAU, 'pm.Gumbel("theta", mu, tau, shape=9)')
    table = az_nksd.advise(prior_trace(model, draws=200), model)
    assert not {"centre", "non-centre"} & set(table["change"])
    assert any("not examined" in note and "theta" in note for note in table.attrs["notes"])


NUMPYRO = """
def model():
    mu = numpyro.sample("mu", dist.Normal(1, 2))
    tau = numpyro.sample("tau", dist.LogNormal())
    with numpyro.plate("group", 12):
{}
"""


def numpyro_names(*lines):
    numpyro = pytest.importorskip("numpyro")
    names = {"numpyro": numpyro, "dist": numpyro.distributions, "Y": Y, "ERROR": ERROR}
    exec(NUMPYRO.format(textwrap.indent("\n".join(lines), 8 * " ")), names)
    return names


def test_non_centring_in_numpyro(rng):
    names = numpyro_names('numpyro.sample("theta", dist.Normal(mu, tau))')
    mu, tau, z = (
        rng.normal(1, 2, (2, 500)),
        rng.lognormal(size=(2, 500)),
        rng.normal(size=(2, 500, 12)),
    )
    trace = tree(mu=mu, tau=tau, theta=mu[..., None] + tau[..., None] * z)
    [line] = az_nksd.advise(trace, az_nksd.NumPyroModel(names["model"]))["how"]
    exec(line, names)
    cured = tree(mu=mu, tau=tau, theta_decentered=z)
    assert set(verdicts(cured, az_nksd.NumPyroModel(names["model"]))) == {"pass"}


def test_centring_in_numpyro(rng):
    data = 'numpyro.sample("y", dist.Normal(mu + tau * z, ERROR), obs=Y)'
    model = numpyro_names('z = numpyro.sample("z", dist.Normal())', data)["model"]
    draws = pinned(rng)
    shared = {"mu": draws["mu"], "tau": draws["tau"]}
    [line] = az_nksd.advise(tree(**shared, z=draws["z"]), az_nksd.NumPyroModel(model))["how"]
    cured = az_nksd.NumPyroModel(numpyro_names(line, data)["model"])
    assert az_nksd.advise(tree(**shared, z_centred=draws["theta"]), cured).empty


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_centring_what_numpyro_has_reparametrised(rng):
    data = 'numpyro.sample("y", dist.Normal(theta, ERROR), obs=Y)'
    names = numpyro_names('theta = numpyro.sample("theta", dist.Normal(mu, tau))', data)
    from numpyro.infer.reparam import LocScaleReparam

    def model():
        return az_nksd.NumPyroModel(names["numpyro"].handlers.reparam(names["model"], config))

    config, draws = {"theta": LocScaleReparam(0)}, pinned(rng)
    shared = {key: draws[key] for key in ("mu", "tau", "theta")}
    [line] = az_nksd.advise(tree(**shared, theta_decentered=draws["z"]), model())["how"]
    exec(line, {"config": config, "LocScaleReparam": LocScaleReparam})
    assert az_nksd.advise(tree(**shared), model()).empty


def non_centred_terms(model):
    names = [rv.name for rv in model.backend.model.free_RVs]
    return {name.removesuffix("_offset") for name in names if name.endswith("_offset")}


@pytest.mark.slow
@pytest.mark.parametrize("noncentered", [True, False])
def test_bambi(noncentered, rng):
    bmb = pytest.importorskip("bambi")
    group, spread = np.arange(240) % 20, 5 if noncentered else 0
    y = rng.normal(rng.normal(0, spread, 20)[group])
    model = bmb.Model("y ~ 0 + (1|g)", pd.DataFrame({"y": y, "g": group}), noncentered=noncentered)
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    row = az_nksd.advise(model.fit(draws=400, **options), model).iloc[0]
    assert (row["change"], row["scale"]) == ("centre" if noncentered else "non-centre", "1|g_sigma")
    with warnings.catch_warnings(action="error", category=FutureWarning):
        exec(row["how"], {"model": model})
    assert non_centred_terms(model) == (set() if noncentered else {"1|g"})
    again = az_nksd.advise(model.fit(draws=200, tune=300, **options), model)
    assert not {"centre", "non-centre"} & set(again["change"])


@pytest.mark.slow
@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("noncentered", [True, False])
def test_the_lines_for_bambi_change_one_term_and_not_the_posterior(noncentered, rng):
    bmb = pytest.importorskip("bambi")
    frame = pd.DataFrame({"y": Y, "x": Y**2, "g": np.arange(GROUPS) % 3, "h": list("ab") * 6})
    shared = bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=2))
    formula = bmb.Formula("y ~ (x|g) + (1|h)", "sigma ~ (1|g)")

    def built(noncentered):
        model = bmb.Model(formula, frame, noncentered=noncentered)
        model.set_priors(group_specific=shared)
        model.set_alias({"mu": {"1|h": "by h"}})
        model.build()
        return model

    model, terms = built(noncentered), ["1|g", "sigma_1|g", "by h", "x|g"]
    run = Run("Bambi", bambi_version=tuple(map(int, bmb.__version__.split(".")[:2])))
    for count, term in enumerate(terms, 1):
        change = replace(FORM, subjects=(term,))
        if noncentered:
            change = Centre(**vars(change) | {"subjects": (f"{term}_offset",)})
        exec(how(change, run), {"model": model})
        assert non_centred_terms(model) == set(terms[count:] if noncentered else terms[:count])
    ours, theirs = model.backend.model, built(not noncentered).backend.model
    point = {name: rng.normal(0, 0.1, x.shape) for name, x in theirs.initial_point().items()}
    assert ours.compile_logp()(point) == pytest.approx(theirs.compile_logp()(point))


def stan_advice(draws, model):
    stored = az_nksd.add_scores(draws, model, search=0)
    attrs = stored["posterior_nksd_scores"].attrs
    attrs["description"] = attrs["description"].replace('"PyMC"', '"CmdStan"')
    return az_nksd.advise(stored)["how"][0]


@pytest.mark.slow
@pytest.mark.usefixtures("interpreted")
def test_the_lines_for_stan_compile(rng):
    translate = pytest.importorskip("httpstan.compile").compile
    scalars, funnel = "real mu; real<lower=0> tau;", build(MU, TAU, theta(sd="tau=tau"))
    declaration = stan_advice(prior_trace(funnel), funnel)
    assert "vector<offset=mu, multiplier=pow(tau, -0.5)>[12] theta;" in declaration
    assert "theta" in translate(f"parameters {{ {scalars}\n{declaration}\n}}", "funnel")[0]

    draws, model = pinned(rng), build(MU, TAU, Z, DATA.format("mu + tau * z"))
    lines = stan_advice(tree(**{key: draws[key] for key in ("mu", "tau", "z")}), model).split("\n")
    blocks = [f"{line.rpartition('// ')[2]} {{ {line}\n}}" for line in lines[1:4]]
    assert "z_centred" in translate("\n".join(blocks).replace("{", "{" + scalars, 1), "pinned")[0]


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", pytest.param("nutpie", marks=pytest.mark.ci_on_newer)])
def test_a_dense_mass_matrix_gains_in_pymc(sampler, rng):
    pytest.importorskip(sampler)
    x = rng.normal(size=50) + rng.normal(0, 0.03, (2, 50))
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("a") * x[0] + pm.Flat("b") * x[1], 1, observed=rng.normal(x[0]))
        quiet = "cores=1, random_seed=1, progressbar=False, "
        names = {"pm": pm}
        exec(f"first = pm.sample(500, tune=500, chains=2, {quiet}nuts_sampler={sampler!r})", names)
        [row] = az_nksd.advise(names["first"], model).itertuples()
        exec(row.how.replace("sample(", f"sample({quiet}"), names)
    assert (row.change, row.variable) == ("dense mass", "a, b")
    steps = [float(names[name].sample_stats["n_steps"].mean()) for name in ("first", "idata")]
    assert steps[1] < steps[0] / 3


@pytest.mark.parametrize(("init", "is_advised"), [("adapt_diag", True), ("adapt_full", False)])
def test_a_dense_mass_matrix_is_not_advised_to_a_run_that_had_one(init, is_advised):
    model = build('pm.Normal("b", pm.Normal("a"), 0.15)')
    options = {"nuts_sampler": "pymc", "progressbar": False, "compute_convergence_checks": False}
    trace = pm.sample(300, tune=300, chains=1, init=init, random_seed=0, model=model, **options)
    table = az_nksd.advise(trace, model)
    assert ("dense mass" in table["change"].tolist()) == is_advised
    assert ("already allows" in " ".join(table.attrs["notes"])) != is_advised

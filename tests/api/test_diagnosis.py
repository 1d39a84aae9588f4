"""A report names one cause in the model's own terms, and each of its lines explains itself."""

import json

import numpy as np
import pytest

import arviz_nksd as az_nksd
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.traces.layout import Layout, Variable
from arviz_nksd.adapters.traces.run import Run, read_run
from arviz_nksd.cli import main
from benchmarks.models.targets import autoregressive
from tests.helpers import STRICT, normal_trace, tree
from tests.plots import cases


def diverging(trace, **attrs):
    shape = tuple(trace["posterior"].sizes[dim] for dim in ("chain", "draw"))
    stats = {"diverging": np.arange(np.prod(shape)).reshape(shape) % 99 == 0}
    stats["step_size"] = np.broadcast_to(np.arange(1.0, shape[0] + 1)[:, None], shape)
    trace["sample_stats"] = tree(**stats)["posterior"].to_dataset().assign_attrs(attrs)
    return trace


def nutpie_settings(target_accept, adaptation="diag"):
    options = {"step_size_settings": {"target_accept": target_accept}}
    settings = {"adaptation": adaptation, "settings": {"maxdepth": 12, "adapt_options": options}}
    return {"inference_library_settings": json.dumps(settings)}


@pytest.mark.parametrize(
    ("case", "cause", "variables"),
    [
        (cases.shifted_chain, "mismatch", ["x"]),
        (cases.stalled, "stalled", ["x"]),
        (cases.missed_mode, "missed mode", ["mu"]),
        (cases.unvisited_tail, "funnel", ["x", "v"]),
        (cases.broken_chain, "non-finite draws", ["x"]),
        (cases.wrong_counts, "mismatch", ["k"]),
        (lambda rng: (diverging(cases.funnel(rng)),), "funnel", ["x", "v"]),
        (lambda rng: (normal_trace(autoregressive(rng, (4, 500, 1), 0.75)),), "too short", ["x"]),
    ],
)
def test_the_diagnosis(case, cause, variables, rng):
    report = az_nksd.check(*case(rng), alpha=STRICT)
    assert report.diagnosis == report.to_dict()["diagnosis"]
    assert report.diagnosis == {"cause": cause, "variables": variables}


def test_the_command_gives_the_same_account(rng, tmp_path, capsys, monkeypatch):
    trace, path, titles = cases.stalled(rng)[0], str(tmp_path / "trace.nc"), []
    trace.to_netcdf(path)
    report = az_nksd.check(trace, min_ess=None)
    assert main(["check", path, "--json", "--min-ess=off"]) == 1
    assert json.loads(capsys.readouterr().out)["diagnosis"] == report.diagnosis
    monkeypatch.setattr("arviz_nksd.cli.save", lambda draw, _: titles.append(draw().get_suptitle()))
    assert main(["plot", path, "--kind=diagnosis", "--min-ess=off"]) == 0
    assert titles == [az_nksd.plot_diagnosis(report).get_suptitle()]


def test_a_criterion_names_its_cause_if_its_figure_is_not_the_reason(rng):
    def lines(x):
        printed = str(az_nksd.check(normal_trace(x), alpha=STRICT)).splitlines()
        return [" ".join(line.split()) for line in printed]

    x = rng.normal(size=(4, 1000, 2))
    x[0, 300:400] = 0.5
    assert "stein fail stalled" in lines(x)
    x[1, 0] = np.nan
    assert "r_hat inconclusive not computable" in lines(x)
    assert any(line.startswith("stein fail") and "non-finite draws" in line for line in lines(x))


def test_the_next_step_builds_on_the_runs_settings(rng):
    x = rng.normal(size=(4, 500, 2))
    steps = [
        az_nksd.check(diverging(normal_trace(x), **nutpie_settings(target))).next_step
        for target in (0.8, 0.99)
    ]
    assert [step.startswith("Take smaller steps") for step in steps] == [True, False]
    assert "0.99 already" in steps[1]
    for adaptation, advised in (("diag", ["dense mass"]), ("low_rank", [])):
        ridge = diverging(cases.slow_ridge(rng)[0], **nutpie_settings(0.8, adaptation))
        assert az_nksd.advise(ridge)["change"].tolist() == advised


def test_settings_that_are_missing_or_damaged_are_unknown(rng):
    def settings(trace):
        return read_run(Request().open(trace), None)

    trace = normal_trace(rng.normal(size=(2, 50, 1)))
    assert settings(trace) == Run(draws=50, chains=2)
    steps = {"chain[0]": 1.0, "chain[1]": 2.0}
    for text in ("{", "[]", '{"settings": 3}'):
        damaged = diverging(trace, inference_library_settings=text)
        assert settings(damaged) == Run(is_hamiltonian=True, step_sizes=steps, draws=50, chains=2)
    trace["posterior"].attrs.update(delta="0.95", metric="dense_e", max_depth="11")
    run = settings(trace)
    assert (run.target_accept, run.mass, run.max_depth) == (0.95, "dense", 11)


def test_a_parameter_has_one_spelling_in_print_and_keeps_its_label(on_numpy, rng):
    import pymc as pm

    with pm.Model() as model:
        pm.LogNormal("sd_b", shape=21)
    logs = rng.normal(size=(2, 300, 21)) + 0.8 * (np.arange(21) == 4)
    stored = az_nksd.add_scores(tree(sd_b=np.exp(logs)), model, search=0)
    table = az_nksd.parameters(stored)
    assert table.index[0] == "sd_b_log__[4]"
    labels = [text.get_text() for text in az_nksd.plot_parameters(table).get_yticklabels()]
    for text in (table, table.head(3), table._repr_html_(), labels, az_nksd.check(stored)):
        assert "log(sd_b[4])" in str(text)
        assert "_log__" not in str(text)


def test_an_lkj_factor_is_named_by_its_sds_and_correlations(on_numpy, rng):
    import pymc as pm

    with pm.Model() as model:
        pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.LogNormal.dist(shape=3))
    packed = model["chol"]
    factor = Variable("chol", model.rvs_to_values[packed].name, Layout.plain("chol", (6,)))
    rows, columns = np.nonzero(pm.expand_packed_triangular(3, np.arange(1, 7)).eval())
    for element, (row, column) in enumerate(zip(rows, columns, strict=True)):
        expected = f"chol_stds[{row}]" if row == column else f"chol_corr[{row}, {column}]"
        assert expected in factor.spoken(element)
        assert expected in factor.own_label(factor.layout, element)

    x = rng.normal(size=(4, 500, 6))
    x[0, :, 2] += 1
    stored = az_nksd.from_arrays({factor.value_name: x}, {factor.value_name: -x})
    attrs = stored["posterior_nksd_scores"].attrs
    variables = {"variables": [["chol", factor.value_name]]}
    attrs["description"] = json.dumps(json.loads(attrs["description"]) | variables)
    report = az_nksd.check(stored)
    assert "conditional chol_stds[1]" in str(report)
    assert "chol[" not in str(report)
    assert report.diagnosis["variables"] == ["chol"]


def test_the_coordinates_of_an_lkj_correlation_are_named_by_their_entries(on_numpy):
    import pymc as pm

    with pm.Model() as model:
        rv = pm.LKJCorr("C", n=4, eta=2)
    if rv.ndim == 1:
        pytest.skip("This PyMC gives the correlations themselves, as a vector.")
    variable = Variable("C", model.rvs_to_values[rv].name, Layout.plain("C", (6,)))
    for element, values in enumerate(np.eye(6)):
        factor = model.rvs_to_transforms[rv].backward(values, *rv.owner.inputs)
        [entry] = np.argwhere(np.tril(factor.eval(mode="FAST_COMPILE"), -1)).tolist()
        assert variable.spoken(element) == f"transformed C{entry}"


def test_a_nan_in_a_discrete_variable_is_not_blamed_on_the_scores(on_numpy, rng):
    import pymc as pm

    with pm.Model() as model:
        pm.Normal("a")
        pm.Poisson("n", 3)
    n = rng.poisson(3, (2, 100)).astype(float)
    n[1, 4] = np.nan
    report = az_nksd.check(tree(a=rng.normal(size=n.shape), n=n), model, search=0)
    assert report.diagnosis == {"cause": "non-finite draws", "variables": ["n"]}


def test_a_report_is_not_drawn_against_a_model_that_has_changed(rng):
    centre = np.zeros(1)
    model = az_nksd.Density(
        lambda x: -((x - centre) ** 2).sum(-1) / 2, lambda x: centre - x, vectorized=True
    )
    x = rng.normal(size=(4, 500, 1))
    x[1, 100:300] = 0.5
    report, titles = az_nksd.check(x, model, search=0), []
    for centre[0] in (0, 3):
        titles.append(az_nksd.plot_diagnosis(report, progressbar=False).axes[-1].get_title("left"))
    assert titles == ["Draws against the model", "What was tested"]

"""A cured trace records its form, so that the user's own model is the only one that they need."""

import json

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import arviz_nksd as az_nksd
from arviz_nksd.adapters.models import recorded_form
from arviz_nksd.adapters.traces.trace import read_groups
from benchmarks.models.hierarchical import SCHOOL_EFFECTS, SCHOOL_ERRORS
from tests.cure.scripts import LIMITS, QUICK
from tests.helpers import DATA, STRICT, as_tree, python, tree

FIXTURE = DATA / "form_v1.nc"


def schools(scale=5, count=8, name="theta", family=pm.Normal):
    with pm.Model() as model:
        theta = family(name, pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", scale), shape=count)
        effects = pm.Data("effects", np.array(SCHOOL_EFFECTS[:count], float))
        pm.Normal("y", theta, SCHOOL_ERRORS[:count], observed=effects)
    return model


@pytest.fixture
def cured():
    return xr.load_datatree(FIXTURE)


def test_a_trace_of_format_1_passes_with_the_users_model(cured, interpreted):
    assert cured["nksd_form"].attrs["format_version"] == 1
    assert az_nksd.summary(cured, schools(), alpha=STRICT).attrs["verdict"] == "pass"
    with pytest.raises(az_nksd.NKSDError, match="its log density differs"):
        az_nksd.summary(cured.drop_nodes("nksd_form"), schools())


@pytest.mark.parametrize(
    ("other", "said"),
    [
        ({"scale": 1}, "its log density differs"),
        ({"count": 7}, r"'theta' has the shape \(8,\) there, but \(7,\) here"),
        ({"name": "effect"}, "this one has no free variable 'theta'"),
        ({"family": pm.Gumbel}, "theta cannot be given that form"),
    ],
)
def test_another_model_is_refused(other, said, cured, interpreted):
    with pytest.raises(az_nksd.NKSDError, match=f"not the one that .*{said}"):
        az_nksd.summary(cured.drop_nodes("observed_data"), schools(**other))


def test_the_traces_data_are_used_through_the_form(cured, interpreted):
    model = schools()
    cured = cured.isel(draw=slice(40))
    fits = {"cured": cured, "plain": cured.drop_nodes("nksd_form")}
    draws = {name: cured["posterior"][name].values for name in ("mu", "tau", "theta")}
    lp = stats.norm.logpdf(draws["theta"], draws["mu"][..., None], draws["tau"][..., None])
    lp = (lp + stats.norm.logpdf(SCHOOL_EFFECTS, draws["theta"], SCHOOL_ERRORS)).sum(axis=2)
    lp += stats.norm.logpdf(draws["mu"], 0, 5) + stats.halfcauchy.logpdf(draws["tau"], scale=5)
    fits["plain"]["sample_stats"] = tree(lp=lp + np.log(draws["tau"]))["posterior"]
    before = az_nksd.compare(fits, model)
    pm.set_data({"effects": np.zeros(8)}, model=model)
    np.testing.assert_allclose(az_nksd.compare(fits, model)["ksd"], before["ksd"])


def with_valid_checksum(group, description):
    checksum = recorded_form._checksum(description, group["numbers"].to_numpy())
    return group.assign_attrs(description=description, checksum=checksum)


DAMAGE = {
    "a number": lambda group: group.assign(numbers=group["numbers"] + 1e-9),
    "cut short": lambda group: group.isel(nksd_number=slice(3)),
    "no numbers": lambda group: group.drop_vars("numbers"),
    "no attributes": lambda group: group.drop_attrs(),
    "text": lambda group: group.assign_attrs(description=group.attrs["description"][:-9]),
    "code": lambda group: with_valid_checksum(
        group, json.dumps({"shapes": {}, "plan": {"kind": "os.system", "fields": {}}})
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_record_is_refused(damage, cured):
    cured["nksd_form"] = DAMAGE[damage](cured["nksd_form"].to_dataset())
    with pytest.raises(az_nksd.NKSDError, match=r"record of the form .* is damaged"):
        az_nksd.check(cured, schools())


def test_a_newer_record_asks_for_an_upgrade(cured):
    cured["nksd_form"].attrs["format_version"] = 99
    with pytest.raises(az_nksd.NKSDError, match=r"version 99.*Upgrade"):
        az_nksd.check(cured, schools())


def test_the_way_out_that_the_errors_give(cured, interpreted):
    table = az_nksd.parameters(cured.drop_nodes("nksd_form"), schools(), check_model=False)
    assert "theta[0]" in table.index


@pytest.mark.slow
def test_every_function_takes_the_users_model(cured):
    model = schools()
    stored = az_nksd.add_scores(cured, model)
    assert az_nksd.summary(stored, alpha=STRICT).attrs["verdict"] == "pass"
    assert "theta[0]" in az_nksd.estimate(cured, model).index
    assert "theta[0]" in az_nksd.parameters(cured, model, constrained=True).index
    assert az_nksd.advise(cured, model)["change"].tolist() == ["more draws"]
    assert az_nksd.regions(cured, model)["kind"].tolist() == ["mode"]
    assert az_nksd.plot_diagnosis(cured, model).axes
    assert "nksd_form" in az_nksd.thin(cured, model, size=10)

    again = az_nksd.reparametrize(cured, model)
    assert again.rvs_to_transforms[again["theta"]].name == "informed"
    assert az_nksd.summary(cured, again, alpha=STRICT).attrs["verdict"] == "pass"


@pytest.mark.slow
def test_fits_of_two_forms_are_compared_in_the_models_own(cured):
    plain = cured.drop_nodes(["nksd_form", "sample_stats"])
    table = az_nksd.compare({"cured": cured, "plain": plain}, schools())
    assert table.loc["cured", "ksd"] == pytest.approx(table.loc["plain", "ksd"])
    stored = {
        "cured": az_nksd.add_scores(cured, schools()),
        "plain": az_nksd.add_scores(plain, schools()),
    }
    with pytest.raises(az_nksd.NKSDError, match="Pass the model"):
        az_nksd.compare(stored)


MODEL_FILE = "from tests.cure.test_recorded_form import schools\nmodel = schools()\n"


@pytest.mark.slow
def test_a_cured_run_is_saved_and_checked_in_a_new_process(tmp_path):
    pytest.importorskip("nutpie")
    model = schools()
    run = az_nksd.sample_until_accepted(model, nuts_sampler="nutpie", chains=4, **QUICK)
    assert (bool(run), run.model is model) == (True, True)
    record = read_groups(run.idata)["nksd_form"]

    as_tree(run.idata).to_zarr(tmp_path / "trace.zarr")
    reopened = xr.open_datatree(tmp_path / "trace.zarr", engine="zarr")
    assert az_nksd.check(reopened, model, **LIMITS).passed
    run.idata.to_netcdf(str(tmp_path / "trace.nc"))
    assert read_groups(az.from_netcdf(str(tmp_path / "trace.nc")))["nksd_form"].equals(record)
    (tmp_path / "own.py").write_text(MODEL_FILE)
    command = "check", str(tmp_path / "trace.nc"), "--model", f"{tmp_path / 'own.py'}:model"
    result = python("-m", "arviz_nksd", *command, "--alpha", str(STRICT))
    assert result.stdout.startswith("PASS"), result.stderr

"""Traces as users rearrange them."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import arviz_nksd as az_nksd
from arviz_nksd import NKSDError
from tests.helpers import assert_same_numbers, tree, verdicts

pytestmark = pytest.mark.usefixtures("interpreted")
COORDS = {"row": ["a", "b", "c"], "column": ["x", "y", "z"]}
MEANS = 10 * np.arange(9.0).reshape(3, 3)


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords=COORDS) as model:
        pm.Normal("grid", MEANS, dims=("row", "column"))
        pm.Normal("plain", MEANS[:2, :2])
        pm.LogNormal("scale")
        pm.Deterministic("constant", pm.math.constant(1.0))
    return model


@pytest.fixture
def trace(rng):
    shape, dims = (3, 300), ("chain", "draw")
    variables = {
        "grid": ((*dims, "row", "column"), rng.normal(MEANS, size=(*shape, 3, 3))),
        "plain": (
            (*dims, "plain_dim_0", "plain_dim_1"),
            rng.normal(MEANS[:2, :2], size=(*shape, 2, 2)),
        ),
        "scale": (dims, rng.lognormal(size=shape)),
        "constant": (dims, np.ones(shape)),
    }
    numbered = {"chain": range(3), "draw": range(300), "plain_dim_0": [0, 1], "plain_dim_1": [0, 1]}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables, COORDS | numbered)})


@pytest.fixture(scope="module")
def first_stored():
    return []


@pytest.fixture
def stored(trace, model, first_stored):
    """The trace is the same in every test, so each gets a copy of the first one's scores."""
    if not first_stored:
        first_stored.append(az_nksd.add_scores(trace, model))
    return first_stored[0].copy(deep=True)


def each(trace, change):
    return xr.DataTree.from_dict({name: change(node.to_dataset()) for name, node in trace.items()})


CHANGES = {
    "transposed": lambda data: data.transpose(),
    "reordered": lambda data: data.isel(row=[2, 0, 1], plain_dim_1=[1, 0], missing_dims="ignore"),
    "string chains": lambda data: data.assign_coords(chain=["z", "y", "x"]),
    "variables reversed": lambda data: data[list(data)[::-1]],
    "renamed and transposed": lambda d: (
        d.rename(row="r", column="c").transpose() if "row" in d.dims else d
    ),
}


@pytest.mark.parametrize("name", CHANGES)
def test_rearranging_changes_no_number(trace, model, stored, name):
    expected = az_nksd.summary(stored)
    assert_same_numbers(az_nksd.summary(each(trace, CHANGES[name]), model), expected)
    assert_same_numbers(az_nksd.summary(each(stored, CHANGES[name])), expected)
    stored["posterior"] = CHANGES[name](stored["posterior"].to_dataset())
    assert_same_numbers(az_nksd.summary(stored), expected)


def test_sample_dims(trace, model):
    renamed = each(trace, lambda data: data.rename(chain="walker", draw="step").transpose())
    with pytest.raises(NKSDError, match="sample_dims"):
        az_nksd.summary(renamed, model)
    dims, expected = {"sample_dims": ["walker", "step"]}, az_nksd.summary(trace, model)
    assert_same_numbers(
        az_nksd.summary(az_nksd.add_scores(renamed, model, **dims), **dims), expected
    )
    assert az_nksd.thin(renamed, model, size=5, **dims)["posterior"].sizes["step"] == 5
    stacked = each(trace, lambda data: data.stack(sample=("chain", "draw")))
    assert verdicts(stacked, model, sample_dims="sample") == ["pass"] * 2


@pytest.mark.parametrize(
    "index",
    [
        {"draw": slice(100, None)},
        {"draw": slice(None, None, 2)},
        {"draw": np.repeat(np.arange(300), 3)},
        {"chain": [2, 0]},
        {"chain": 1},
    ],
)
def test_sliced_thinned_and_repeated_draws(trace, model, stored, index):
    table = az_nksd.summary(trace.isel(index), model)
    assert set(table["verdict"]) == {"pass"}
    assert_same_numbers(az_nksd.summary(stored.isel(index)), table)


@pytest.mark.slow
def test_an_unconstrained_copy_counts_once_and_can_stand_alone(trace, model):
    expected = az_nksd.summary(trace, model)
    trace["posterior/scale_log__"] = np.log(trace["posterior/scale"])
    assert_same_numbers(az_nksd.summary(trace, model), expected)
    assert len(az_nksd.parameters(trace, model)) == 14
    alone = each(trace, lambda data: data.drop_vars("scale"))
    assert_same_numbers(az_nksd.summary(az_nksd.add_scores(alone, model)), expected)
    trace["posterior/scale"] = 2 * trace["posterior/scale"]
    assert verdicts(trace, model)[-1] == "fail"


def test_a_missing_free_variable_is_named(trace, model):
    with pytest.raises(NKSDError, match="lacks.*'scale'"):
        az_nksd.summary(each(trace, lambda data: data.drop_vars("scale")), model)


def test_other_labels_are_refused(trace, model):
    with pytest.raises(NKSDError, match="labels of 'grid'"):
        az_nksd.summary(each(trace, lambda data: data.assign_coords(row=["b", "c", "d"])), model)


@pytest.mark.parametrize(
    ("options", "labels"),
    [
        ({"var_names": "scale"}, {"scale_log__"}),
        ({"var_names": ["scale_log__"]}, {"scale_log__"}),
        ({"var_names": ["~grid", "~plain"]}, {"scale_log__"}),
        ({"var_names": "cal", "filter_vars": "like"}, {"scale_log__"}),
        (
            {
                "var_names": "^g",
                "filter_vars": "regex",
                "coords": {"row": "b", "column": ["z", "x"]},
            },
            {"grid[b, x]", "grid[b, z]"},
        ),
    ],
)
def test_selection(trace, model, options, labels):
    trace["posterior/plain"] = trace["posterior/plain"] + 1
    assert set(az_nksd.parameters(trace, model, **options).index) == labels
    assert verdicts(trace, model, **options) == ["pass"] * 4


def test_coords_choose_chains_and_draws(trace, model):
    index = {"chain": [0, 2], "draw": slice(50, None)}
    table = az_nksd.summary(trace, model, coords=index)
    assert table.index.tolist() == ["chain[0]", "chain[2]", "pooled"]
    assert_same_numbers(table, az_nksd.summary(trace.sel(index), model))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"var_names": "constant"}, "Deterministic"),
        ({"var_names": 3}, "var_names must be"),
        ({"var_names": "(", "filter_vars": "regex"}, "var_names"),
        ({"var_names": "nothing", "filter_vars": "like"}, "selected|does not match"),
        ({"filter_vars": "glob"}, "filter_vars"),
        ({"coords": {"town": 1}}, "'town'"),
        ({"coords": {"row": "q"}}, "'q'"),
        ({"coords": {"draw": []}}, "no draws"),
        ({"coords": ["row"]}, "coords must map"),
        ({"group": "prior"}, "no 'prior' group"),
        ({"alpha": 1.5}, "alpha"),
        ({"n_bootstrap": 20}, "at least 99"),
        ({"landmarks": 10**8}, "limit"),
    ],
)
def test_bad_options(trace, model, options, message):
    with pytest.raises(NKSDError, match=message):
        az_nksd.summary(trace, model, **options)


def test_bad_arguments(trace, model):
    for arguments, message in [
        ((trace,), "none was given"),
        ((trace, "model"), "got str"),
        ((model, trace), "trace comes first"),
        ((trace["posterior"].to_dataset().to_dataframe(), model), "not a table"),
    ]:
        with pytest.raises(NKSDError, match=message):
            az_nksd.summary(*arguments)
    with pytest.raises(TypeError, match="summary.*'varnames'"):
        az_nksd.summary(trace, model, varnames="scale")


def test_one_group_of_a_trace_will_do(rng):
    idata = tree(x=rng.normal(size=(2, 200, 3)))
    model = az_nksd.Density(lambda d: -(d["x"] ** 2).sum() / 2, lambda d: {"x": -d["x"]})
    posterior, expected = idata["posterior"].to_dataset(), az_nksd.summary(idata, model)
    stacked = az.extract(posterior, keep_dataset=True)
    for draws in (posterior, idata["posterior"], stacked, stacked["x"]):
        assert az_nksd.summary(draws, model).equals(expected)
        assert isinstance(az_nksd.thin(draws, model, size=3), xr.DataTree)
    some = stacked.isel(sample=rng.permutation(400)[:300])
    assert az_nksd.summary(some, model).index.tolist() == ["chain[0]", "pooled"]

import gzip
import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import arviz_nksd as az_nksd
from arviz_nksd import NKSDError, from_cmdstan
from arviz_nksd.cli import main
from tests.families import cases
from tests.helpers import DATA, STRICT

FILES = DATA / "cmdstan"
FIRST = FILES / "diagnostic_1.csv"
WARMUP = 63
"""250 iterations, of which every fourth was saved."""


def written(tmp_path, content):
    path = tmp_path / "changed.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def without_last_rows(text, count):
    lines = text[: text.rindex("# \n#  Elapsed")].splitlines(keepends=True)
    return "".join(lines[: len(lines) - count])


def test_the_scores_are_the_model_s():
    idata = from_cmdstan(FILES / "diagnostic_*.csv")
    data = {k: np.array(v) for k, v in json.loads((FILES / "data.json").read_text()).items()}
    draw = {name: values.to_numpy() for name, values in idata["posterior"].data_vars.items()}
    bends = np.maximum(data["t"] - data["t_change"][:, None], 0)
    mean = draw["k"][..., None] * data["t"] + draw["m"][..., None]
    residual = data["y"] - mean - draw["delta"] @ bends - draw["beta"] @ data["X"].T
    expected = residual @ bends.T / np.exp(2 * draw["sigma_obs"])[..., None]
    expected -= np.sign(draw["delta"]) / data["tau"]
    np.testing.assert_allclose(idata["posterior_nksd_scores"]["delta"], expected, atol=0.02)
    assert set(az_nksd.summary(idata, alpha=STRICT)["verdict"]) == {"pass"}


def test_saved_warm_up_is_kept_apart():
    idata, table = from_cmdstan(FIRST), pd.read_csv(FIRST, comment="#")
    np.testing.assert_allclose(idata["warmup_posterior"]["k"][0], table["k"][:WARMUP])
    np.testing.assert_allclose(idata["posterior"]["k"][0], table["k"][WARMUP:])
    assert np.ptp(idata["sample_stats"]["step_size"].to_numpy()) == 0
    assert len(az_nksd.trajectory(idata, warmup=True))


def test_divergences():
    count = pd.read_csv(FILES / "divergent.csv", comment="#")["divergent__"].sum()
    criterion = az_nksd.check(from_cmdstan(FILES / "divergent.csv")).criteria["divergences"]
    assert (criterion["verdict"], criterion["value"]) == ("fail", count)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("data.json", "données.json").encode("cp1252"),
        lambda text: text.replace("save_warmup = true", "save_warmup = 1"),
        lambda text: text.replace("\n", "\n\n"),
        lambda text: without_last_rows(text, 0),
        lambda text: re.sub(
            r"(?m)^[^#\n].*", lambda row: '"' + row[0].replace(",", '","') + '"', text
        ),
    ],
)
def test_files_as_people_save_them(tmp_path, change):
    assert from_cmdstan(written(tmp_path, change(FIRST.read_text()))).equals(from_cmdstan(FIRST))


def test_a_gzipped_file_whole_or_cut_off(tmp_path):
    path, packed = tmp_path / "diagnostic.csv.gz", gzip.compress(FIRST.read_bytes())
    path.write_bytes(packed)
    assert from_cmdstan(path).equals(from_cmdstan(FIRST))
    path.write_bytes(packed[:-99])
    with pytest.raises(NKSDError, match="cannot be read: Compressed file ended"):
        from_cmdstan(path)


def test_columns_are_split_by_position_and_matrices_by_index(tmp_path):
    text = FIRST.read_text()
    header = next(line for line in text.splitlines() if line.startswith("lp__"))
    names = ["g_x", "x", "a.1.1", "a.2.1", "a.1.2", "a.2.2"]
    renamed = header.split(",")[:7] + [p + name for p in ("", "p_", "g_") for name in names]
    scores = from_cmdstan(written(tmp_path, text.replace(header, ",".join(renamed))))
    scores, original = scores["posterior_nksd_scores"], from_cmdstan(FIRST)["posterior_nksd_scores"]
    np.testing.assert_array_equal(scores["g_x"], original["k"])
    np.testing.assert_array_equal(scores["a"][..., 0, 1], original["sigma_obs"])


def test_a_file_that_was_saved_again_with_an_index(tmp_path):
    pd.read_csv(FILES / "divergent.csv", comment="#").to_csv(tmp_path / "again.csv")
    again, original = from_cmdstan(tmp_path / "again.csv"), from_cmdstan(FILES / "divergent.csv")
    assert again["posterior_nksd_scores"].equals(original["posterior_nksd_scores"])


def written_as_stan_does(tmp_path, rng, stored_order):
    """A positive variable of shape (2, 3) whose logs have the means 11, 12, 13, 21, 22 and 23."""
    means = np.array([[11, 12, 13], [21, 22, 23]])
    logs, lp = rng.normal(means, size=(300, 2, 3)), rng.normal(size=(300, 1))
    logs[:, 1, 0] += 1
    labels = [f"a.{i}.{j}" for j in (1, 2, 3) for i in (1, 2)]
    values = logs.reshape(300, 6, order=stored_order)
    tables = {
        "out.csv": (labels, [np.exp(logs).reshape(300, 6, order="F")]),
        "diagnostic.csv": (
            [prefix + label for prefix in ("", "p_", "g_") for label in labels],
            [values, 0 * values, values - means.ravel(stored_order)],
        ),
    }
    for name, (header, parts) in tables.items():
        table = pd.DataFrame(np.hstack([lp, *parts]), columns=["lp__", *header])
        (tmp_path / name).write_text("#   file = /gone/out.csv\n" + table.to_csv(index=False))
    return logs


@pytest.mark.parametrize("stored_order", "CF", ids=["array", "matrix"])
def test_an_element_has_its_right_index_or_none(tmp_path, rng, stored_order):
    logs = written_as_stan_does(tmp_path, rng, stored_order)
    idata = from_cmdstan(tmp_path / "diagnostic.csv")
    np.testing.assert_allclose(idata["posterior"]["a"][0], logs)
    assert "worst is a[1, 0]" in az_nksd.summary(idata).loc["pooled", "reason"]

    (tmp_path / "out.csv").unlink()
    with pytest.warns(UserWarning, match="indices of a may be wrong"):
        from_cmdstan(tmp_path / "diagnostic.csv").to_netcdf(tmp_path / "saved.nc")
    with xr.open_datatree(tmp_path / "saved.nc") as idata:
        column = {"C": 3, "F": 1}[stored_order]
        assert f"worst is a[column {column}]" in az_nksd.summary(idata).loc["pooled", "reason"]


@pytest.mark.parametrize(
    ("change", "said", "shape"),
    [
        (lambda text: without_last_rows(text, 5), "has 295 of 300 draws. The first 295", (2, 295)),
        (lambda text: without_last_rows(text, 0)[:-2], "has 299 of 300 draws", (2, 299)),
        (lambda text: without_last_rows(text, 290), "300 .* judged, without changed.csv", (1, 300)),
        (lambda text: without_last_rows(text, 310), "has 0 of 300 draws", (1, 300)),
        (lambda text: text[:300], "has 0 of 300 draws", (1, 300)),
    ],
)
def test_an_interrupted_run_is_judged_and_says_so(tmp_path, change, said, shape):
    idata = from_cmdstan([written(tmp_path, change(FIRST.read_text())), FILES / "diagnostic_2.csv"])
    assert idata["posterior"]["k"].shape == shape
    results = [az_nksd.check(idata), az_nksd.check(idata, alpha=None), az_nksd.summary(idata)]
    for result in (*results, az_nksd.parameters(idata), az_nksd.advise(idata)):
        assert re.search(f"The run was cut short.*{said}", " ".join(str(result).split()))
    assert "cut short" not in str(az_nksd.check(from_cmdstan(FIRST)))


def test_a_run_that_was_stopped_in_its_warm_up(tmp_path):
    with pytest.raises(NKSDError, match="only warm-up"):
        from_cmdstan(written(tmp_path, without_last_rows(FIRST.read_text(), 310)))


def test_a_pattern_keeps_the_chains_in_order(tmp_path):
    (tmp_path := tmp_path / "run [2]").mkdir()
    shutil.copy(FIRST, tmp_path / "c_9.csv")
    shutil.copy(FILES / "diagnostic_2.csv", tmp_path / "c_10.csv")
    assert from_cmdstan(f"{tmp_path}/c_*.csv").equals(from_cmdstan(FILES / "diagnostic_?.csv"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: without_last_rows(text, 0)[:-50] + "\n", "line 408, has .* values"),
        (lambda text: text[: text.index("p_k")], "cut off in its header"),
        (
            lambda text: without_last_rows(text, 5).replace("= 1200", "= 1180"),
            "changed.csv has 295 draws, and .* has 300",
        ),
        (lambda text: text[text.index("lp__") :], "seems to hold warm-up"),
        (lambda text: text.replace(",", ";"), "';' between its columns"),
        (lambda text: text.replace("beta.", "gamma."), "different parameters"),
        (lambda text: text.replace(",0,", ",no,", 1), "line 46, is not all numbers"),
        (lambda text: re.sub(r"\n-[^,]*", "\n#N/A", text, count=1), "line 46, is not all.*#N/A"),
        (lambda text: without_last_rows(text, 0)[:-1] + "x\n", "line 408, is not all numbers"),
        (lambda text: text.replace(",0,", ",,", 1), "line 46, is not all numbers"),
        (lambda text: text.replace(",0,", ",0,5,", 1), "line 46, has 26 values for 25 columns"),
        (lambda text: "My run\n" + text, "columns start with 'My run'"),
        (lambda text: text.encode("utf-16"), "not UTF-8 text"),
        (lambda text: text.encode("utf-16-le"), "not UTF-8 text"),
        (lambda text: text.replace(",g_beta.1", ""), "added, dropped or moved"),
        (lambda text: gzip.compress(text.encode()), "not UTF-8 text.*ends in .gz"),
        (lambda text: text + text, "second header"),
        (lambda text: "a,b\n1,2\n", "not a CSV file from CmdStan"),
    ],
)
def test_damage_is_named(tmp_path, change, message):
    with pytest.raises(NKSDError, match=message):
        from_cmdstan([FILES / "diagnostic_2.csv", written(tmp_path, change(FIRST.read_text()))])


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (FILES / "output.csv", "ordinary output.*diagnostic_file=.*save_diagnostics"),
        (FILES / "variational.csv", "variational, which saves no gradients"),
        (FILES / "two_digits.csv", "2 significant digits, too few for .*sig_figs"),
        (FILES / "missing_*.csv", "does not exist"),
        (FILES, "cannot be read"),
        ([], "at least one"),
        (None, "must be a path"),
    ],
)
def test_other_files(files, message):
    with pytest.raises(NKSDError, match=message):
        from_cmdstan(files)


def test_a_model_with_transforms_is_refused():
    with pytest.raises(NKSDError, match="holds unconstrained values"):
        az_nksd.summary(from_cmdstan(FIRST), cases.pymc_model("conjugate"))


@pytest.mark.parametrize(
    "paths", [str(FILES / "diagnostic_*.csv"), [FIRST]], ids=["pattern", "list"]
)
def test_functions_take_the_paths_of_diagnostic_files(paths):
    assert az_nksd.summary(paths).equals(az_nksd.summary(from_cmdstan(paths)))


def test_ordinary_output_needs_no_gradients_with_the_stein_test_off(capsys):
    output, diagnostics = FILES / "output.csv", from_cmdstan(FILES / "divergent.csv")
    report = az_nksd.check([output], alpha=None)
    divergences = int(diagnostics["sample_stats"]["diverging"].sum())
    assert report.criteria["divergences"]["value"] == divergences > 0
    assert main(["check", str(output), "--alpha", "off"]) == 1
    assert capsys.readouterr().out.strip() == str(report)
    with pytest.raises(NKSDError, match="no gradients.*diagnostic_file=.*alpha=None"):
        az_nksd.check([output])

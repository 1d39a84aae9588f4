import json
import shutil

import numpy as np
import pytest

from arviz_nksd.cli import main
from tests.helpers import DATA, normal_trace, python, tree

pytestmark = pytest.mark.ci_on_newer


@pytest.fixture(scope="module")
def traces(tmp_path_factory):
    folder, x = tmp_path_factory.mktemp("traces"), np.random.default_rng(0).normal(size=(4, 500, 2))
    for name, draws in {"good": x, "bad": x + 0.3, "short": x[:2, :6]}.items():
        normal_trace(draws).to_netcdf(folder / f"{name}.nc")
    normal_trace(x).to_zarr(folder / "good.zarr")
    tree(x=x).to_netcdf(folder / "bare.nc")
    return folder


@pytest.fixture
def folder(traces, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(traces, tmp_path, dirs_exist_ok=True))
    return tmp_path


@pytest.mark.parametrize("command", ["summary", "check"])
@pytest.mark.parametrize(
    ("arguments", "code", "verdict"),
    [
        ("good.nc", 0, "pass"),
        ("good.zarr --dask", 0, "pass"),
        ("bad.nc", 1, "fail"),
        ("short.nc", 3, "inconclusive"),
    ],
)
def test_exit_codes_and_json(folder, capsys, command, arguments, code, verdict):
    assert main([command, *arguments.split()]) == code
    assert verdict in capsys.readouterr().out.lower()
    assert main([command, *arguments.split(), "--json"]) == code
    data = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert data["verdict"] == data["summary"]["pooled"]["verdict"] == verdict
    causes = [cause["cause"] for cause in data["causes"] if cause["row"] == "pooled"]
    assert causes == {0: [], 1: ["mismatch"], 3: ["too few effective draws"]}[code]


def test_check_options(folder):
    assert main(["check", "bad.nc", "--alpha", "off"]) == 0
    assert main(["check", "bad.nc", "--tolerance", "0.5"]) == 0
    assert main(["check", "bad.nc", "--tolerance", "0.1", "0.5"]) == 1
    assert main(["check", "good.nc", "--min-ess", "1e6"]) == 1


@pytest.mark.usefixtures("interpreted")
def test_a_model_file(folder, capsys):
    (folder / "model.py").write_text(
        "import pymc as pm\n"
        "print('noise')\n"
        "def build(mean=1):\n"
        "    with pm.Model() as model:\n"
        "        pm.Normal('x', mean, shape=2)\n"
        "    return model\n"
        "right = build(0)\n"
        "if __name__ == '__main__':\n"
        "    raise RuntimeError\n"
    )
    assert main(["summary", "bare.nc", "--model", "model.py:right", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["verdict"] == "pass"
    assert main(["summary", "bare.nc", "--model", "model.py:build"]) == 1


def test_a_density_that_prints_and_imports_its_neighbour(folder, capsys):
    (folder / "code").mkdir()
    (folder / "code" / "neighbour_of_the_density.py").write_text("SD = 1")
    (folder / "code" / "model.py").write_text(
        "import arviz_nksd as az_nksd\n"
        "def log_density(draw):\n"
        "    from neighbour_of_the_density import SD\n"
        "    print('noise')\n"
        "    return -((draw['x'] / SD) ** 2).sum(1) / 2\n"
        "model = az_nksd.Density(log_density, lambda d: {'x': -d['x']}, vectorized=True)\n"
    )
    assert main(["summary", "bare.nc", "--model", "code/model.py:model", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["verdict"] == "pass"
    assert main(["summary", "bare.nc", "--model", "code/model.py:log_density"]) == 2
    assert "Density or NumPyroModel that wraps it" in capsys.readouterr().err


def test_cmdstan_files(folder, capsys):
    shutil.copytree(DATA / "cmdstan", folder, dirs_exist_ok=True)
    for files in (["diagnostic_1.csv", "diagnostic_2.csv"], ["diagnostic_*.csv"]):
        assert main(["check", *files, "--min-ess", "100", "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["accepted_chains"] == [0, 1]
    shutil.copy("divergent.csv", "any_name")
    assert main(["check", "any_name"]) == 1
    assert main(["check", "diagnostic_1.csv", "output.csv"]) == 2
    assert "output.csv has no gradient" in capsys.readouterr().err


def test_plots(folder):
    assert main(["plot", "bad.nc"]) == 0
    assert (folder / "bad-trajectory.png").read_bytes().startswith(b"\x89PNG")
    assert main(["plot", "good.zarr", "--kind", "test", "-o", "null.pdf"]) == 0
    assert main(["plot", "good.nc", "--kind", "diagnosis", "--alpha", "0.05"]) == 0
    assert (folder / "good-diagnosis.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / "null.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "required"),
        ("summary", "required"),
        ("summary good.nc --alpha 7", "alpha must be"),
        ("summary missing.nc", "missing.nc does not exist"),
        ("summary truncated.nc", "truncated.nc cannot be read"),
        ("summary empty.nc", "not a netCDF"),
        ("summary exits.py", "not a netCDF"),
        ("summary .", "not a Zarr store"),
        ("summary good.nc bad.nc", "Pass one trace"),
        ("summary chain_*.csv", "chain_*.csv does not exist"),
        ("summary chain.csv --dask", "--dask applies to"),
        ("summary flat.nc", "A model is needed"),
        ("summary bare.nc", "model is needed"),
        ("summary bare.nc --model exits.py", "file.py:name"),
        ("summary bare.nc --model missing.py:m", "missing.py does not exist"),
        ("summary bare.nc --model exits.py:m", "raised SystemExit"),
        ("summary bare.nc --model empty.nc:m", "defines no model 'm'"),
        ("plot good.nc -o good.nc", "overwrite the trace"),
        ("plot good.nc -o bad.nc", "image format"),
        ("plot good.nc -o nowhere/a.png", "does not exist"),
        ("plot good.nc --kind test --reverse", "apply to"),
        ("plot good.nc --kind regions --alpha 0.1", "does not apply"),
    ],
)
def test_bad_input_gets_one_line(folder, capsys, arguments, message):
    (folder / "truncated.nc").write_bytes((folder / "good.nc").read_bytes()[:20_000])
    (folder / "empty.nc").touch()
    (folder / "exits.py").write_text("raise SystemExit(0)")
    tree(x=np.ones((1, 2)))["posterior"].to_dataset().to_netcdf("flat.nc", engine="h5netcdf")
    assert main(arguments.split()) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


@pytest.mark.slow
@pytest.mark.parametrize("size", [8, 2000, 20_000])
def test_a_truncated_file_in_a_real_process(folder, size):
    (folder / "cut.nc").write_bytes((folder / "good.nc").read_bytes()[:size])
    result = python("-m", "arviz_nksd", "check", "cut.nc")
    assert (result.returncode, result.stderr.count("\n")) == (2, 1), result.stderr

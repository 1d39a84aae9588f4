import json
import re
import shutil

import pytest

from tests.helpers import ROOT, STRICT, python

NOTEBOOK = ROOT / "examples" / "workflow.ipynb"


def run(name, folder):
    result = python(ROOT / "examples" / name, cwd=folder)
    assert result.returncode == 0, result.stderr
    return result.stdout


def pooled_p_values(output):
    return [float(p) for p in re.findall(r"^pooled +\S+ +\S+ +(\S+)", output, re.MULTILINE)]


@pytest.mark.slow
@pytest.mark.ci_on_newer
def test_quick_start(tmp_path):
    [p_value] = pooled_p_values(run("quick_start.py", tmp_path))
    assert p_value > 0.001


@pytest.mark.slow
@pytest.mark.ci_on_newer
def test_advi_against_nuts(tmp_path):
    output = run("advi_against_nuts.py", tmp_path)
    nuts, advi = pooled_p_values(output)
    assert advi < 0.001 < nuts
    assert float(re.search(r"ADVI: largest R-hat (\S+)", output).group(1)) < 1.01
    assert (tmp_path / "trajectory.png").exists()


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_the_demo(tmp_path):
    guessed, cured = run("wrong_mode.py", tmp_path).split("Started again")
    assert "missed mode: over 99.99% of the posterior" in guessed
    assert float(re.search(r"r_hat +\w+ +(\S+)", guessed).group(1)) < 1.02
    assert float(re.search(r"stein +\w+ +(\S+)", cured).group(1)) > 0.001
    assert (tmp_path / "diagnosis.png").exists()


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_langevin_step_size(tmp_path):
    ranking = re.findall(r"^step (\S+) +\d ", run("langevin_step_size.py", tmp_path), re.MULTILINE)
    assert ranking[0] == "0.3"
    assert set(ranking[-2:]) == {"0.003", "2.0"}


@pytest.mark.slow
@pytest.mark.ci_on_newer
def test_numpyro_model(tmp_path):
    pytest.importorskip("numpyro")
    [p_value] = pooled_p_values(run("numpyro_model.py", tmp_path))
    assert p_value > 0.001


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_blackjax_step_size(tmp_path):
    pytest.importorskip("blackjax")
    ranking = re.findall(r"^step (\S+) +\d ", run("blackjax_step_size.py", tmp_path), re.MULTILINE)
    assert set(ranking[-2:]) == {"0.05", "8.0"}


@pytest.mark.slow
@pytest.mark.ci_on_newer
def test_the_notebook_runs_from_its_fault_to_a_cure(tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    last = "assert not az_nksd.check(idata, centred)\n"
    last += f"assert az_nksd.summary(cured, model, alpha={STRICT}).attrs['verdict'] == 'pass'"
    notebook.cells.append(nbformat.v4.new_code_cell(last))
    shutil.copytree(ROOT / "examples" / "data", tmp_path / "data")
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    assert_every_step_shows_a_result(notebook.cells[:-1])


def test_the_notebook_is_stored_with_all_its_results():
    assert_every_step_shows_a_result(json.loads(NOTEBOOK.read_text())["cells"])


def assert_every_step_shows_a_result(cells):
    imports, *steps = [cell for cell in cells if cell["cell_type"] == "code"]
    kinds = [{kind for output in cell["outputs"] for kind in output["data"]} for cell in steps]
    assert not imports["outputs"]
    assert all(own & {"text/html", "image/png"} for own in kinds)

import json
import re

import pytest

from tests.helpers import ROOT, python


def run(name, folder):
    result = python(ROOT / "examples" / name, cwd=folder)
    assert result.returncode == 0, result.stderr
    return result.stdout


def pooled_p_values(output):
    return [float(p) for p in re.findall(r"^pooled +\S+ +\S+ +(\S+)", output, re.MULTILINE)]


@pytest.mark.ci_on_newer
def test_quick_start(tmp_path):
    [p_value] = pooled_p_values(run("quick_start.py", tmp_path))
    assert p_value > 0.001


@pytest.mark.ci_on_newer
def test_advi_against_nuts(tmp_path):
    output = run("advi_against_nuts.py", tmp_path)
    nuts, advi = pooled_p_values(output)
    assert advi < 0.001 < nuts
    assert float(re.search(r"ADVI: largest R-hat (\S+)", output).group(1)) < 1.01
    assert (tmp_path / "trajectory.png").exists()


@pytest.mark.ci_on_older
def test_the_demo(tmp_path):
    guessed, cured = run("wrong_mode.py", tmp_path).split("Started again")
    assert "missed mode: over 99.99% of the posterior" in guessed
    assert float(re.search(r"r_hat +\w+ +(\S+)", guessed).group(1)) < 1.02
    assert float(re.search(r"stein +\w+ +(\S+)", cured).group(1)) > 0.001
    assert (tmp_path / "diagnosis.png").exists()


@pytest.mark.ci_on_older
def test_langevin_step_size(tmp_path):
    ranking = re.findall(r"^step (\S+) +\d ", run("langevin_step_size.py", tmp_path), re.MULTILINE)
    assert ranking[0] == "0.3"
    assert set(ranking[-2:]) == {"0.003", "2.0"}


@pytest.mark.ci_on_newer
def test_numpyro_model(tmp_path):
    pytest.importorskip("numpyro")
    [p_value] = pooled_p_values(run("numpyro_model.py", tmp_path))
    assert p_value > 0.001


@pytest.mark.ci_on_older
def test_blackjax_step_size(tmp_path):
    pytest.importorskip("blackjax")
    ranking = re.findall(r"^step (\S+) +\d ", run("blackjax_step_size.py", tmp_path), re.MULTILINE)
    assert set(ranking[-2:]) == {"0.05", "8.0"}


def test_the_notebook_is_stored_with_all_its_results():
    cells = json.loads((ROOT / "examples" / "workflow.ipynb").read_text())["cells"]
    imports, *steps = [cell for cell in cells if cell["cell_type"] == "code"]
    kinds = [{kind for output in cell["outputs"] for kind in output["data"]} for cell in steps]
    assert not imports["outputs"]
    assert all(own & {"text/html", "image/png"} for own in kinds)

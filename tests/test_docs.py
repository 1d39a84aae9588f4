import re
from functools import partial
from importlib.metadata import version

import numpy as np
import pytest

import arviz_nksd as az_nksd
from arviz_nksd.causes.cause import CAUSES
from tests.docs_runner import BLOCK, PAGES, TUTORIALS, run_page
from tests.helpers import ROOT, verdicts

NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e-?\d+)?")
IS_NEWER_STACK = int(version("pymc").split(".")[0]) >= 6
tutorial = pytest.mark.skipif(not IS_NEWER_STACK, reason="PyMC 5 takes five minutes to run these")


def words(text):
    return NUMBER.sub("", text).split()


def numbers(text):
    return [float(number) for number in NUMBER.findall(text)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if BLOCK.search(p.read_text()) and p not in TUTORIALS],
    ids=lambda page: page.stem,
)
def test_the_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown, printed = page.read_text(), run_page(page)
    assert words(printed) == words(shown)
    # The pages show the newer stack. The older has other bundled traces, and other random streams.
    if "import pymc" not in shown or IS_NEWER_STACK:
        np.testing.assert_allclose(numbers(printed), numbers(shown), rtol=0.02)


@pytest.mark.slow
@tutorial
@pytest.mark.parametrize(
    ("name", "trace", "model", "said"),
    [
        ("tutorial-advi", "advi", "model", "worst is log(spread)"),
        ("getting-started", "idata", "centred", "of the posterior lies below tau"),
        ("tutorial-wrong-mode", "guessed", "model", "lies in a mode (period near 11"),
    ],
)
def test_a_tutorial_goes_from_its_fault_to_a_cure(name, trace, model, said, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    run_page(ROOT / "docs" / f"{name}.md", names=names)
    assert said in " ".join(az_nksd.check(names[trace], names[model]).reasons)
    assert set(verdicts(names["cured"], names["model"])) == {"pass"}


@pytest.mark.slow
@tutorial
def test_the_tutorial_on_the_cure_ends_in_a_pass(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    run_page(ROOT / "docs" / "tutorial-cure.md", names=names)
    assert names["run"].rounds["divergences"][1] > 100
    assert names["run"].report.passed
    reasons = az_nksd.check(names["idata"], names["schools"]).reasons
    assert "of the posterior lies below tau" in " ".join(reasons)
    assert set(verdicts(names["cured"], names["model"])) == {"pass"}


@pytest.mark.slow
@tutorial
def test_bambis_predictions_from_a_cured_mixed_model_match_the_data(tmp_path, monkeypatch):
    pytest.importorskip("bambi")
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "libraries.md"
    assert run_page(page) == page.read_text()


@pytest.mark.slow
@tutorial
def test_the_readme_finds_a_funnel_and_rewrites_it(monkeypatch, capsys):
    import pymc as pm

    pytest.importorskip("bambi")
    monkeypatch.setattr(pm, "sample", partial(pm.sample, random_seed=0))
    names = {}
    for kind, code in BLOCK.findall((ROOT / "README.md").read_text()):
        if kind == "python":
            exec(code, names)
    assert "pooled" in capsys.readouterr().out
    assert az_nksd.check(names["idata"], names["model"]).diagnosis["cause"] == "funnel"
    assert names["run"].model is names["model"]
    assert "Reparametrised theta" in " ".join(names["run"].rounds["change"])
    assert names["runs"][-1].report.passed
    assert names["fit"].posterior["Intercept"].median() == pytest.approx(5, abs=0.3)


def test_every_reason_has_an_entry():
    page = (ROOT / "docs" / "troubleshooting.md").read_text()
    assert set(re.findall(r"^### (.*)", page, re.MULTILINE)) == {
        name for name, cause in CAUSES.items() if cause.is_reason
    }


def test_the_readme_links_every_page_and_nothing_missing():
    links = {ROOT / link for link in re.findall(r"\]\(([^)#]+)", (ROOT / "README.md").read_text())}
    assert all(link.exists() for link in links)
    assert set(PAGES) - links == {ROOT / "docs" / "index.md"}


def test_every_image_is_shown():
    shown = {name for page in PAGES for name in re.findall(r"\(images/(.*?)\)", page.read_text())}
    assert shown == {image.name for image in (ROOT / "docs" / "images").iterdir()}

import re
from importlib.metadata import version

import numpy as np
import pytest

from arviz_nksd.reporting.wording import REASONS
from tests.docs_runner import BLOCK, PAGES, run_page
from tests.helpers import ROOT

NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e-?\d+)?")


def words(text):
    return NUMBER.sub("", text).split()


def numbers(text):
    return [float(number) for number in NUMBER.findall(text)]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.stem
)
def test_the_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "import numpyro" in page.read_text():
        pytest.importorskip("numpyro")
    shown, printed = page.read_text(), run_page(page)
    assert words(printed) == words(shown)
    # The pages show the newer stack. The older has other bundled traces, and other random streams.
    if "import pymc" not in shown or int(version("pymc").split(".")[0]) >= 6:
        np.testing.assert_allclose(numbers(printed), numbers(shown), rtol=0.02)


def test_every_reason_has_an_entry():
    page = (ROOT / "docs" / "troubleshooting.md").read_text()
    assert set(re.findall(r"^### (.*)", page, re.MULTILINE)) == set(REASONS)


def test_the_readme_links_every_page_and_nothing_missing():
    links = {ROOT / link for link in re.findall(r"\]\(([^)#]+)", (ROOT / "README.md").read_text())}
    assert all(link.exists() for link in links)
    assert set(PAGES) - links == {ROOT / "docs" / "index.md"}

import re

import pytest

from arviz_nksd.diagnostics.reasons import TEMPLATES
from tests.docs_runner import BLOCK, PAGES, run_page
from tests.helpers import ROOT


def words(text):
    """Drop the numbers, whose last digits differ between the stacks."""
    return re.sub(r"[\d.]+(e-?\d+)?", "", text).split()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.stem
)
def test_the_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert words(run_page(page)) == words(page.read_text())


def test_every_reason_has_an_entry():
    page = (ROOT / "docs" / "troubleshooting.md").read_text()
    assert set(re.findall(r"^### (.*)", page, re.MULTILINE)) == set(TEMPLATES)


def test_the_readme_links_every_page_and_nothing_missing():
    links = {ROOT / link for link in re.findall(r"\]\(([^)#]+)", (ROOT / "README.md").read_text())}
    assert all(link.exists() for link in links)
    assert set(PAGES) - links == {ROOT / "docs" / "index.md"}

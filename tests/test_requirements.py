"""Installing must leave the user's stack as it is."""

import tomllib

import pytest
from packaging.requirements import Requirement

from tests.helpers import ROOT

STACKS = [
    {"pymc": "5.25.0", "arviz": "0.22.0", "numpy": "1.26.4", "zarr": "2.18.7"},
    {"pymc": "5.28.5", "arviz": "0.23.4", "numpy": "2.4.0", "zarr": "2.18.7"},
    {"pymc": "6.0.0", "arviz": "1.1.0", "numpy": "2.4.0", "zarr": "3.1.0"},
]


@pytest.mark.parametrize("python", ["3.11", "3.12", "3.13"])
@pytest.mark.parametrize("stack", STACKS, ids=lambda stack: stack["pymc"])
def test_an_installed_stack_meets_the_requirements(stack, python):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    listed = [*project["dependencies"], *project["optional-dependencies"]["zarr"]]
    met = {
        needed.name: stack[needed.name] in needed.specifier
        for needed in map(Requirement, listed)
        if needed.name in stack
        and (needed.marker is None or needed.marker.evaluate({"python_version": python}))
    }
    assert met == dict.fromkeys(stack, True)

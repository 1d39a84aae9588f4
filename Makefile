# Each target makes the virtual environment that it needs.
# Unless a target says otherwise, Python 3.11 gets PyMC 5 and ArviZ 0.23, and later versions get
# PyMC 6 and ArviZ 1.
PYTHON ?= python3
VENV ?= .venv
WORKERS = -n 2 --dist loadfile
PYTEST_ARGS ?= $(WORKERS) -m 'not study and not slow'

# The tests start many interpreters, and each would compile every module again.
unexport PYTHONDONTWRITEBYTECODE
# The workers already take a core each.
test test-floors test-pymc5 test-marketing test-causalpy: export OPENBLAS_NUM_THREADS ?= 1

.PHONY: demo test test-all test-floors test-pymc5 test-marketing test-causalpy lint mutants docs package

demo: $(VENV)-demo/installed
	$(VENV)-demo/bin/python examples/wrong_mode.py

test: $(VENV)-test/installed
	$(VENV)-test/bin/python -m pytest $(PYTEST_ARGS)

# Also the small studies, the tutorials, the examples, the notebook and the other slow tests.
test-all: PYTEST_ARGS = $(WORKERS)
test-all: test

# The tests again, with the oldest version of each dependency that pyproject.toml allows,
# PyMC 5.25 among them. Use Python 3.11 or 3.12, for which those versions have wheels.
test-floors: $(VENV)-floors/installed
	$(VENV)-floors/bin/python -m pytest $(PYTEST_ARGS)

# The tests again, for a user who has PyMC 5 on Python 3.12 or later.
test-pymc5: $(VENV)-pymc5/installed
	$(VENV)-pymc5/bin/python -m pytest $(PYTEST_ARGS)

# The loop inside the fit of a library that pins PyMC. pymc-marketing needs Python 3.12 or later.
test-marketing test-causalpy: test-%: $(VENV)-%/installed
	$(VENV)-$*/bin/python -c 'import $(MODULE_$*)'
	$(VENV)-$*/bin/python -m pytest -q tests/libraries/test_$*.py
MODULE_marketing = pymc_marketing
MODULE_causalpy = causalpy

lint: $(VENV)-dev/installed
	$(VENV)-dev/bin/ruff check .
	$(VENV)-dev/bin/ruff format --check .
	$(VENV)-dev/bin/mypy
	$(VENV)-dev/bin/lint-imports

# Changes the judging rules one at a time, and lists the changes that their tests do not notice.
mutants: $(VENV)-mutation/installed
	$(VENV)-mutation/bin/mutmut run
	$(VENV)-mutation/bin/mutmut results

docs: $(VENV)-dev/installed
	$(VENV)-dev/bin/sphinx-build -q -E -W --keep-going docs docs/_build

# SOURCES may hold wheel, sdist and git.
SOURCES ?= wheel
package: $(VENV)-dev/installed
	bash .ci/try-package $(VENV)-dev $(SOURCES)

INSTALL_demo = -e .
INSTALL_test = -e ".[test,samplers,notebook]"
# The ADVI of PyMC 5.25 breaks with cachetools 7, which only later releases of PyMC rule out.
INSTALL_floors = --resolution lowest-direct -e ".[test]" "cachetools>=5.5,<7"
INSTALL_pymc5 = "pymc<6" -e ".[test]"
INSTALL_marketing = -e ".[test,marketing]"
INSTALL_causalpy = -e ".[test,causalpy]"
INSTALL_mutation = -e ".[mutation]"
INSTALL_dev = -e ".[lint,docs]"

$(VENV)-%/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed. Choose one with: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet uv
	$(@D)/bin/uv pip install --quiet --system-certs --python $(@D)/bin/python $(INSTALL_$*)
	touch $@

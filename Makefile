PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint docs notebooks benchmark study

run: .venv/installed  ## Solve an example and confirm it with both solvers
	$(BIN)/upsell-mdp solve --example dissimilar
	$(BIN)/upsell-mdp check --example dissimilar

test: .venv/installed-dev
	$(BIN)/python -m compileall -q upsell_mdp formulations  # once, and not in each of the tests' processes
	$(BIN)/python -m pytest -q -n auto --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-dev  ## The manual as a site, in build/docs. A broken link fails it.
	rm -rf build/docs docs/api
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs/site docs build/docs

notebooks: .venv/installed-dev  ## Refresh the results that the notebooks show in the repository
	$(BIN)/python -m tests.notebooks

benchmark: .venv/installed-dev  ## All of them (an hour), or some: make benchmark ONLY="medium large"
	$(BIN)/python -m tests.benchmarks $(ONLY)

study: .venv/installed  ## The paper's 24,300 instances
	$(BIN)/upsell-mdp replicate

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	$(BIN)/python -m compileall -qq -j0 .venv/lib || true  # on all cores; pip would use one
	touch $@ .venv/installed

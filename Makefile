PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-torch test-stan test-lowest lint benchmarks

demo: $(VENV)/.core
	@$(BIN)/streamstack demo

test: $(VENV)/.test
	$(BIN)/pytest -n auto --maxprocesses 4

# PyTorch has an environment of its own, so that nothing else comes to depend on it.
# Its Numba may be another version, and the two would keep replacing each other's compiled kernels.
test-torch: $(VENV)/torch/.installed
	NUMBA_CACHE_DIR=$(abspath $(VENV))/torch/numba $(VENV)/torch/bin/python -m pytest tests_torch

# It needs CmdStan: an active conda environment that has it, or its folder in CMDSTAN.
test-stan: $(VENV)/.test
	$(BIN)/pytest tests_stan

# Our dependencies are the oldest that pyproject.toml allows. Theirs, and the test tools, are the newest that fit.
LOWEST := $(VENV)/lowest
EXTRAS := plot xarray s3 pymc nutpie numpyro blackjax emcee stan parquet tomotopy
test-lowest: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip compile --quiet --python $(LOWEST)/bin/python --resolution lowest-direct pyproject.toml \
		$(addprefix --extra ,$(EXTRAS)) --output-file $(LOWEST)/versions.txt
	$(BIN)/uv pip install --quiet --python $(LOWEST)/bin/python --constraint $(LOWEST)/versions.txt --editable ".[test]"
	$(LOWEST)/bin/pytest -n auto --maxprocesses 4 $(TESTS)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The peer is ArviZ 0.23, which Python 3.11 installs.
benchmarks: $(VENV)/.test
	$(BIN)/python benchmarks/speed.py $(if $(ARVIZ1),--arviz1 $(ARVIZ1))
	$(BIN)/python benchmarks/live.py
	$(BIN)/python benchmarks/many_chains.py
	$(BIN)/python benchmarks/parsing.py
	$(BIN)/python benchmarks/large.py
	$(BIN)/python benchmarks/subsampling.py
	$(BIN)/python benchmarks/large_adapters.py
	$(BIN)/python benchmarks/trust.py weights invariance verdicts search stopping
	$(BIN)/python benchmarks/calibration.py
	$(BIN)/python benchmarks/diagnostics.py
	$(BIN)/python benchmarks/monte_carlo_errors.py 60
	$(BIN)/python benchmarks/high_pareto_k.py
	$(BIN)/python benchmarks/tempering.py
	$(BIN)/python benchmarks/kills.py
	$(BIN)/python benchmarks/checkpoints.py kills plain pymc numpyro blackjax emcee tomotopy
	$(BIN)/python benchmarks/checkpoints.py jobs plain pymc numpyro blackjax emcee tomotopy
	$(BIN)/python benchmarks/checkpoints.py overhead large

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/torch/.installed: pyproject.toml | $(BIN)/python
	$(PYTHON) -m venv $(VENV)/torch
	$(VENV)/torch/bin/python -m pip install --quiet torch==2.13.0
	$(VENV)/torch/bin/python -m pip install --quiet --editable ".[pyro]" pytest pytest-timeout
	@touch $@

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test,lint]"
	@touch $@ $(VENV)/.core

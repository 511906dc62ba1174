# Every target makes its own environment; all that is needed is Python 3.11 or later, pip and make.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The tests run side by side, so each keeps its linear algebra to one thread.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q --durations=5

.PHONY: demo serve test test-slow test-cluster test-service test-long bench docs clean

demo: $(VENV)/has-package
	$(BIN)/streamssm demo

# `make serve FILE=streamssm.toml` serves that configuration in place of the demo.
serve: $(VENV)/has-serve
	$(BIN)/streamssm serve $(or $(FILE),--demo)

test: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python -m compileall -q streamssm # many tests start a process, which may not write bytecode
	$(PYTEST) -n auto --maxprocesses 4 --dist worksteal

test-slow: $(VENV)/has-test
	$(PYTEST) -n auto --maxprocesses 4 --dist worksteal -m slow

test-cluster: $(VENV)/has-test $(VENV)/has-spark $(VENV)/has-dask
	java_home="$$(bash tools/ensure_java.sh)" && JAVA_HOME="$$java_home" $(PYTEST) -m cluster

test-service: $(VENV)/has-test-service
	sh tools/ensure_servers.sh
	$(PYTEST) -m service tests/service

# A billion updates and a thousand kills. It is not part of CI.
test-long: $(VENV)/has-test
	$(PYTEST) -m long -s tests/test_long_run.py tests/cli/test_state.py

# `make bench ONLY="kalman bank"` runs those modules of bench/ alone.
bench: $(VENV)/has-bench
	$(BIN)/python -m bench $(ONLY)

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

clean:
	rm -rf $(VENV) .venv-* build site *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[$*]'
	touch $@

PYTHON ?= python3
BIN := .venv/bin
SOURCES := pyproject.toml tensorglm/_arrays/passes/_kernel.c

.PHONY: demo test lint docs benchmark-tools

demo: .venv/.core
	$(BIN)/python vignettes/demo.py

test: .venv/.test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.docs
	$(BIN)/sphinx-build -q -W --keep-going -b html docs docs/_build

benchmark-tools: .venv/.benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

# One stamp for each extra in pyproject.toml.
.venv/.%: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@

# Each target sets up what it needs in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-core lint

demo: $(VENV)/.base
	$(BIN)/ssconverge demo

test: $(VENV)/.test $(VENV)/.test-frameworks
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup

# Without the training frameworks, which are a large download.
test-core: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --ignore tests/frameworks

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@

PYTHON ?= python3
BIN := .venv/bin
# Of the notebooks: tiny, quick or full. A tiny run leaves their outputs as they are.
SIZE ?= quick

.PHONY: demo test test-extended test-slow lint benchmark notebooks

demo: .venv/.installed
	$(BIN)/amsjax run allen_cahn --beta 80 --runs 20000

test: .venv/.installed-test
	$(BIN)/pytest -n auto -m "not slow and not extended"

test-extended: .venv/.installed-dev
	$(BIN)/pytest -n auto -m "extended and not slow"

test-slow: .venv/.installed-dev
	$(BIN)/pytest -m slow

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/.installed
	$(BIN)/python -m benchmarks.speed

notebooks: .venv/.installed-dev
	$(BIN)/python -m notebooks.execute --size $(SIZE) $(if $(filter tiny,$(SIZE)),,--save)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	touch $@ .venv/.installed

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/.installed .venv/.installed-test

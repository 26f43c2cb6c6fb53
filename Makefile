# Needs Python 3.11 to 3.13; choose one with `make PYTHON=python3.12 ...`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Known-good versions. `make PINS= ...` takes the newest instead.
PINS ?= -c constraints.txt
# Extra arguments, as in `make solve ARGS="solver=auto"` or `make bench ARGS=wave`.
ARGS ?=

.PHONY: solve test lint figures bench install

solve: install
	$(BIN)/lmrun solve problem=nmf solver=proposed $(ARGS)

test: $(VENV)/.test
	$(BIN)/pytest -q -n 2 $(ARGS)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy lmrun problems solvers

figures: install
	$(BIN)/lmrun figures $(ARGS)

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/compare.py $(ARGS)

install: $(VENV)/.base

$(VENV)/.base: TARGET := .
$(VENV)/.test: TARGET := .[dev,joblib,slurm,ray]
$(VENV)/.bench: TARGET := .[bench]
$(VENV)/.base $(VENV)/.test $(VENV)/.bench: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install $(PINS) -e '$(TARGET)'
	touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; (3, 11) <= sys.version_info < (3, 14) or sys.exit("lmrun needs Python 3.11 to 3.13: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

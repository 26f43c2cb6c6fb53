# lmrun needs Python 3.11 or later. The first of these that is one is used, unless you choose
# another with `make PYTHON=/path/to/python ...`.
CANDIDATES := python3 python3.14 python3.13 python3.12 python3.11 python
IS_SUPPORTED := -c 'import sys; sys.exit(sys.version_info < (3, 11))'
PYTHON ?= $(shell for p in $(CANDIDATES); do $$p $(IS_SUPPORTED) 2>/dev/null && echo $$p && break; done)
VENV ?= .venv
BIN := $(VENV)/bin
# Known-good versions. `make PINS= ...` takes the newest instead.
PINS ?= -c constraints.txt
TEST_EXTRAS ?= dev,cutest,joblib,slurm,ray
# Extra arguments, as in `make solve ARGS="solver=auto"` or `make bench ARGS=wave`.
ARGS ?=

.PHONY: solve test test-slow test-gpu lint figures bench install

solve: install
	$(BIN)/lmrun solve problem=nmf solver=proposed $(ARGS)

# Some tests are about the CPU's own paths, so a GPU is left to test-gpu.
test test-slow: export JAX_PLATFORMS := cpu

test: $(VENV)/.test
	$(BIN)/pytest -q -n 2 --dist worksteal -m 'not slow' $(ARGS)

test-slow: $(VENV)/.test
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow $(ARGS)

# JAX_EXTRA names JAX's build for your GPU.
JAX_EXTRA ?= cuda12
GPU_TESTS := tests/library/test_accelerators.py tests/library/test_hard_cases.py tests/solvers/test_proposed.py
test-gpu: $(VENV)/.test
	$(BIN)/pip install $(PINS) 'jax[$(JAX_EXTRA)]'
	$(BIN)/python benchmarks/accelerator.py
	$(BIN)/pytest -q $(GPU_TESTS) $(ARGS)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy lmrun problems solvers
	$(BIN)/lint-imports --no-logo

figures: install
	$(BIN)/lmrun figures $(ARGS)

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/bench.py $(ARGS)

install: $(VENV)/.base

$(VENV)/.base: TARGET := .
$(VENV)/.test: TARGET := .[$(TEST_EXTRAS)]
$(VENV)/.bench: TARGET := .[bench]
$(VENV)/.base $(VENV)/.test $(VENV)/.bench: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install $(PINS) -e '$(TARGET)'
	touch $@

$(BIN)/pip:
	@$(or $(PYTHON),false) $(IS_SUPPORTED) || { echo "lmrun needs Python 3.11 or later. Install one, or name it: make PYTHON=/path/to/python" >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)

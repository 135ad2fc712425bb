PYTHON ?= python3
ARGS ?= --env B1
PIP_FLAGS ?=
BIN := .venv/bin

# Without cached bytecode, each process that a test starts would compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: train test lint lowest

train: .venv/.installed
	$(BIN)/python train.py $(ARGS)

test: .venv/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

lint: .venv/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Each floor in pyproject.toml becomes a pin. Set TORCH to keep a build that you already have.
TORCH ?= torch==2.10.*
lowest:
	$(PYTHON) -m venv .venv-lowest
	sed -n '/^dependencies/,/^]/s/^ *"\([^>]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml | grep -v ^torch > .venv-lowest/pins
	.venv-lowest/bin/pip install -q "$(TORCH)" -r .venv-lowest/pins -e ".[dev]"
	OMP_NUM_THREADS=1 .venv-lowest/bin/pytest -q -n 2 --dist worksteal

.venv/.installed: requirements.txt pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q $(PIP_FLAGS) -r requirements.txt
	touch $@

.venv/.installed-dev: requirements.txt pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q $(PIP_FLAGS) -r requirements.txt -e ".[dev]"
	touch .venv/.installed $@

PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test lint soak setup bench clean

demo: setup
	$(BIN)/feederlens demo

test: setup
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses 2

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

soak: setup
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.soak

bench: setup
	OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/accuracy.py
	OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/methods.py
	OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/honesty.py
	OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/partial.py

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "feederlens needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

clean:
	rm -rf .venv

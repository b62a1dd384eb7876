PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint docs benchmark notebooks

demo: .venv/has-gpgraph
	$(BIN)/gpgraph demo

test: .venv/has-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/has-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

benchmark: .venv/has-dev .venv/has-benchmarks
	$(BIN)/python -m benchmarks $(ONLY)

notebooks: .venv/has-dev
	$(BIN)/jupytext --to ipynb tutorials/*.py

.venv/has-gpgraph: setup.cfg constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) torch
	$(PIP) --editable .
	touch $@

.venv/has-dev .venv/has-benchmarks .venv/has-cholmod: .venv/has-%: .venv/has-gpgraph
	$(PIP) --editable ".[$*]"
	touch $@

PYTHON ?= python3
BIN := .venv/bin
# cobre-python needs Python 3.12 or later.
PEER_PYTHON ?= $(shell for python in python3 python3.14 python3.13 python3.12 \
	$$HOME/.pyenv/versions/3.1[2-9]*/bin/python; do \
	$$python -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null \
	&& echo $$python && break; done)

.PHONY: run test lint bench

run: .venv/installed
	$(BIN)/cobre run cases/regional --output out --output-format human

test: .venv/installed
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --quiet

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed .peer/installed
	$(if $(CASE),,$(error Name a case: make bench CASE=path/to/case [OPTIONS='--iterations 4']))
	$(BIN)/python bench/side_by_side.py "$(CASE)" --peer-python .peer/bin/python $(OPTIONS)

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode \
		--editable '.[mpi,report,mcp]' --group dev
	touch $@

.peer/installed:
	$(if $(PEER_PYTHON),,$(error cobre-python needs Python 3.12 or later: set PEER_PYTHON))
	$(PEER_PYTHON) -m venv .peer
	.peer/bin/python -m pip install --quiet cobre-python==0.18.0
	touch $@

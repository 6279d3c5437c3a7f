PYTHON ?= python3
BIN := .venv/bin
# A command to put before everything that starts Ray, such as one that shuts off the network.
WRAP ?=

.PHONY: demo test lint docs setup

demo: setup
	$(WRAP) $(BIN)/primer demo

test: setup
	$(WRAP) $(BIN)/pytest

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: setup
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

setup: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --constraint constraints.txt --editable '.[dev]'
	touch $@

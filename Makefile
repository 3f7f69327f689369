PYTHON ?= python3
BIN := .venv/bin
DATA ?= data
IMAGES ?= $(wildcard $(DATA)/images)

.PHONY: install demo test data benchmark benchmark-gpu figures screenshot

install: .venv/installed

.venv/installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/python examples/demo.py
	$(BIN)/python examples/defects_demo.py

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2

data: install
	$(BIN)/python -m benchmarks.datasets --output "$(DATA)" $(ARGS)

benchmark: install
	$(BIN)/python -m benchmarks --data "$(DATA)" $(if $(IMAGES),--images "$(IMAGES)") $(ARGS)

benchmark-gpu: install
	$(BIN)/python -m benchmarks --tables devices $(ARGS)

figures: install
	$(BIN)/python -m benchmarks.paper --data "$(DATA)" $(ARGS)

screenshot: demo
	$(BIN)/python docs/screenshot.py

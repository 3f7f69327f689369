PYTHON ?= python3
BIN := .venv/bin
DATA ?= data
IMAGES ?= $(wildcard $(DATA)/images)

.PHONY: install demo test docs data benchmark benchmark-gpu figures screenshot

install: .venv/installed

.venv/installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/python examples/demo.py
	$(BIN)/python examples/defects_demo.py

test: install docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2

docs: install
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/site
	@echo "Open the manual in a browser: $(CURDIR)/build/site/index.html"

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

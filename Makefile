PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo develop test test-oldest lint bench accuracy

demo: .venv/.runs
	$(BIN)/gfmr fit --config configs/sample.toml --out demo_out --force

develop: .venv/.develops

test: .venv/.develops
	$(BIN)/pytest -n 2 --dist loadgroup --durations 10

test-oldest: | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/oldest
	$(BIN)/uv pip install --quiet --python .venv/oldest --resolution lowest-direct --editable ".[dev]"
	.venv/oldest/bin/pytest -n 2 --dist loadgroup

lint: .venv/.develops
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.develops
	$(BIN)/python -m benchmarks.speed

accuracy: .venv/.develops
	$(BIN)/python -m benchmarks.accuracy

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(BIN)/uv: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv

.venv/.runs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.develops: pyproject.toml | $(BIN)/uv
	.ci/install .venv --editable ".[dev]"
	touch $@ .venv/.runs

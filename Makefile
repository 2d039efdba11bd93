PYTHON ?= python3
BIN := .venv/bin

# The tests write about 600 MB of small files, which some disks take minutes to delete. They are
# kept in memory if 4 GB are free there, and only those of the last run.
IN_MEMORY = $(shell df -Pk /dev/shm 2>/dev/null | awk 'NR == 2 && $$4 > 4e6 { print "TMPDIR=/dev/shm" }')
IN_PARALLEL := -n 2 --dist loadgroup -o tmp_path_retention_count=1

.PHONY: demo develop test test-oldest lint docs generate pictures bench accuracy

demo: .venv/.runs
	$(BIN)/gfmr fit --config configs/sample.toml --out demo_out --force

develop: .venv/.develops

test: .venv/.develops
	$(IN_MEMORY) $(BIN)/pytest $(IN_PARALLEL) --durations 10

test-oldest: | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/oldest
	$(BIN)/uv pip install --quiet --python .venv/oldest --resolution lowest-direct --editable ".[dev]"
	$(IN_MEMORY) .venv/oldest/bin/pytest $(IN_PARALLEL)

lint: .venv/.develops
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.develops
	$(BIN)/mkdocs build --strict

generate: .venv/.develops
	$(BIN)/python -m tools.generate

pictures: .venv/.develops
	$(BIN)/python -m tools.pictures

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

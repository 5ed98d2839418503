PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo docs gallery test test-lowest test-newest wheels lint bench clean

demo: .venv/has-run-time
	mkdir -p output
	$(BIN)/nessfp check examples/gyrator.toml --plot output/gyrator.png
	$(BIN)/nessfp solve examples/emre_rates.csv

test: .venv/has-dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

test-lowest test-newest wheels: .venv/has-uv
	UV=$(BIN)/uv .ci/elsewhere $@ $(TESTS)

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/has-docs
	$(BIN)/python -m sphinx -q -E --fail-on-warning -d build/doctrees docs build/site
	@echo "Open build/site/index.html"

gallery: .venv/has-run-time
	$(BIN)/python docs/tools/pictures.py $(PICTURES)

bench: .venv/has-bench
	$(BIN)/python -m benchmarks $(CASES)

clean:
	rm -rf .venv output build docs/reference *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-run-time: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/has-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev]'
	touch $@

.venv/has-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[docs]'
	touch $@

.venv/has-uv: | $(BIN)/python
	$(BIN)/python -m pip install -q uv
	touch $@

# One peer that cannot be installed must not keep the others out. The run reports its absence.
.venv/has-bench: .venv/has-run-time
	$(BIN)/python -m pip install -q -e '.[bench]' || \
		for peer in deeptime diffrax pypardiso quantecon slycot statsmodels; do $(BIN)/python -m pip install -q $$peer || true; done
	touch $@

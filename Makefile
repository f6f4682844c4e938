PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long lint r vignettes bench packaging clean

demo: $(VENV)/.base
	$(BIN)/mnpbridge demo

test: $(VENV)/.dev
	$(BIN)/pytest -q --numprocesses 2 --dist worksteal -m "not long"

test-long: $(VENV)/.dev
	$(BIN)/pytest -q --numprocesses 2 --dist worksteal -m long

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

r: $(VENV)/.base
	scripts/install-r.sh $(BIN)/python

# OUT=folder writes there, and leaves the committed pages alone.
vignettes: $(VENV)/.dev
	$(BIN)/python vignettes/build.py $(OUT)

# ONLY=section runs one of: versions peers panels correlated surveys scenarios rankings dynamic
# tasks scaling threads calibration promise panel_promise laplace_promise evidence. Without it, the
# long tests run first.
bench: $(VENV)/.dev $(if $(ONLY),,test-long)
	$(BIN)/python -m benchmarks $(ONLY)

packaging:
	scripts/check-packaging.sh $(PYTHON)

clean:
	rm -rf $(VENV) build dist *.egg-info vignettes/html

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: $(VENV)/.base
	$(BIN)/pip install -q -e '.[dev]'
	touch $@

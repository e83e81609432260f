PYTHON ?= python3
VENV ?= .venv
DRIVERS ?= psycopg
# More for pip to install, such as pinned versions.
PINS ?=
BIN = $(VENV)/bin
PIP = $(BIN)/python -m pip install --quiet --no-compile
# The tests start hundreds of Python processes, which compile what they import once.
unexport PYTHONDONTWRITEBYTECODE
# The mixed-fleet tests run these releases' own backend beside ours.
RELEASES = $(foreach release,5.5 5.6 5.7,$(VENV)/celery/$(release))

.PHONY: demo test test-environment lint bench soak

demo: $(VENV)/.installed
	$(BIN)/python examples/demo.py

test-environment: $(VENV)/.test $(RELEASES)

test: test-environment
	$(BIN)/python -m pytest -n 4 $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.$(or $(WHICH),latency) $(ARGS)

soak: soak-postgresql soak-mariadb

soak-%: $(VENV)/.test
	$(BIN)/python -m tests.soak $* $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(PIP) --editable . $(PINS)
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(PIP) --editable '.[$*,$(DRIVERS)]' $(PINS)
	touch $@

$(VENV)/celery/%: | $(BIN)/python
	$(PIP) --no-warn-conflicts --target $@ 'celery==$*.*'

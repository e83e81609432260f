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

.PHONY: demo browse test test-environment lint bench soak

demo: $(VENV)/.installed
	$(BIN)/python examples/demo.py

browse: $(VENV)/.web
	$(BIN)/python examples/demo.py --browse

test-environment: $(VENV)/.test $(VENV)/.batches $(RELEASES)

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

$(VENV)/.web: pyproject.toml | $(BIN)/python
	$(PIP) --editable '.[web]' $(PINS)
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(PIP) --editable '.[$*,$(DRIVERS)]' $(PINS)
	touch $@

# Without its dependencies, which would hold Celery back to 5.6.
$(VENV)/.batches: | $(VENV)/.test
	$(PIP) --no-deps celery-batches
	touch $@

$(VENV)/celery/%: | $(BIN)/python
	$(PIP) --no-warn-conflicts --target $@ 'celery==$*.*'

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
# Outside the project: run as root, the servers switch to a user who may not be let into it.
SERVERS ?= /var/tmp/celery-sqlresults-servers
export TEST_RABBITMQ4 ?= $(SERVERS)/rabbitmq/bin
# The libraries whose private names or unstated behaviour the package relies on.
PRERELEASES = celery kombu billiard vine sqlalchemy alembic psycopg psycopg-binary \
  psycopg2-binary pymysql pg8000
# Runs of neighbouring tests share their workers and servers, so each process gets a whole run.
PYTEST = $(BIN)/python -m pytest -n 4 --dist worksteal

.PHONY: demo browse test test-quick test-servers test-prereleases test-environment servers
.PHONY: test-outcomes test-workflows lint bench soak

demo: $(VENV)/.installed
	$(BIN)/python examples/demo.py

browse: $(VENV)/.web
	$(BIN)/python examples/demo.py --browse

test-environment: $(VENV)/.test $(VENV)/.batches $(RELEASES)

test: test-environment
	$(PYTEST) $(ARGS)

test-quick: $(VENV)/.test
	TEST_KINDS=sqlite $(PYTEST) -m 'not (server or worker or slow)' $(ARGS)

# In an environment of its own. Celery and SQLAlchemy are upgraded past the caps in pyproject.toml,
# since this is how to learn whether those can be raised.
test-prereleases: VENV = .venv-prereleases
test-prereleases:
	$(MAKE) VENV=$(VENV) DRIVERS=psycopg,psycopg2 test-environment
	$(PIP) --upgrade --pre --no-warn-conflicts $(PRERELEASES)
	$(BIN)/python -m pip list --format freeze | grep -i $(PRERELEASES:%=-e '^%==')
	$(PYTEST) $(ARGS)

test-outcomes: test-environment servers
	TEST_OUTCOMES=all TEST_KINDS=postgresql $(PYTEST) tests/outcomes/test_matrix.py $(ARGS)

test-workflows: test-environment
	TEST_WORKFLOWS=2000 TEST_KINDS=postgresql $(PYTEST) -s \
	  tests/chords/test_workflows.py tests/resume/test_generated.py $(ARGS)

servers: $(addprefix $(SERVERS)/,mysql/bin/mysqld pg18/bin/postgres rabbitmq/bin/rabbitmq-server)

test-servers: test-environment servers
	TEST_KINDS=mysql,pg18 TEST_MYSQL=$(SERVERS)/mysql/bin TEST_PG18=$(SERVERS)/pg18/bin \
	  $(PYTEST) -n 3 $(or $(ARGS),-m core)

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

CONDA = micromamba create --quiet --yes --override-channels --channel conda-forge --prefix

$(SERVERS)/mysql/bin/mysqld:
	$(CONDA) $(SERVERS)/mysql 'mysql-server=8.4'

$(SERVERS)/pg18/bin/postgres:
	$(CONDA) $(SERVERS)/pg18 'postgresql=18'

$(SERVERS)/rabbitmq/bin/rabbitmq-server:
	$(CONDA) $(SERVERS)/rabbitmq 'rabbitmq-server=4'

# `make run` and `make test` each do all the set-up, in .venv, with the versions in constraints.txt.

VENV ?= .venv
ARGS ?= +model=schlogl
PYTHON ?= $(shell for python in python3 python3.13 python3.12 python3.11; do \
	$$python -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' 2>/dev/null \
	&& echo $$python && break; done)

# The BioModels problems are skipped without these files.
ifneq ($(wildcard ../shared/sbml),)
export TORCHMAM_SBML_DIR ?= $(abspath ../shared/sbml)
endif

INSTALL = $(VENV)/bin/python -m pip install --constraint constraints.txt --editable

.PHONY: run test validate lint notebooks

run: $(VENV)/.run
	$(VENV)/bin/python -m torchmam $(ARGS)

# The tests are small, so two processes of one thread beat one process of many.
PYTEST = OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
	$(VENV)/bin/python -m pytest --numprocesses 2 --dist worksteal

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

# The slow tests, then the accuracy benchmarks against their record. PART=--quick takes those that CI runs.
validate: $(VENV)/.dev
	$(PYTEST) -m slow
	$(VENV)/bin/python -m validation $(PART)

lint: $(VENV)/.dev
	$(VENV)/bin/python -m ruff check .
	$(VENV)/bin/python -m ruff format --check .
	$(VENV)/bin/python -m mypy

notebooks: $(VENV)/.dev
	PATH="$(abspath $(VENV))/bin:$$PATH" $(VENV)/bin/jupyter execute --timeout 600 examples/notebooks/*.ipynb

$(VENV)/bin/pip:
	@test -n "$(PYTHON)" || { echo "torchmam needs Python 3.11 to 3.13: make PYTHON=/path/to/python"; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: constraints.txt | $(VENV)/bin/pip
	$(INSTALL) ".[sbml,launchers]"
	touch $@

$(VENV)/.dev: constraints.txt | $(VENV)/bin/pip
	$(INSTALL) ".[sbml,launchers,benchmarks,notebooks,dev]"
	touch $@ $(VENV)/.run

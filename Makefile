# Each target first makes the environment that it needs. To use another folder or interpreter:
#     make test VENV=/tmp/env PYTHON=python3.12
VENV ?= .venv
PYTHON ?= python3
EXTRAS ?= dev
BIN = $(VENV)/bin
# Whole files go to a worker, as the tests of a file share their compilations. Sorted by their
# numbers of tests, some of the slowest files would come last, and leave one worker idle.
PYTEST = $(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder
CXX_FILES = $(shell find jaxdantzig/native -name '*.cc' -o -name '*.h')

.PHONY: help demo test slow examples lint bench environment

help:
	@echo "make demo         separate an ECG from mains hum, and save the plot"
	@echo "make test         run the tests, but for the slow ones and the examples"
	@echo "make slow         run the slow tests"
	@echo "make examples     run the code in the README, the manual, the docstrings and the notebooks"
	@echo "make lint         check style, formatting and types"
	@echo "make bench        time the solver against its peers"
	@echo "make environment  only install what development needs"
	@echo "ARGS='...' passes options to demo, test, slow, examples and bench."

demo: $(VENV)/.extra-plot
	$(BIN)/python -m experiments.demo $(ARGS)

test: $(VENV)/.extra-test
	$(PYTEST) -m "not examples and not slow" $(ARGS)

slow: $(VENV)/.extra-test
	$(PYTEST) -m slow $(ARGS)

examples: $(VENV)/.extra-dev
	JAXDANTZIG_OPTIMISE=1 $(PYTEST) -m examples $(ARGS)

lint: $(VENV)/.extra-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CXX_FILES) tests/native/*.cc

bench: $(VENV)/.extra-bench
	$(BIN)/python -m experiments.benchmark $(ARGS)

environment: $(VENV)/.extra-$(EXTRAS)

# An empty file records that an extra is installed, until pyproject.toml or the engine changes.
# Every install compiles the engine, so an extra also marks those that it includes.
INCLUDED_BY_dev = test plot
INCLUDED_BY_test = plot
INCLUDED_BY_bench = plot
comma = ,
listed = $(subst $(comma), ,$*)
$(VENV)/.extra-%: pyproject.toml CMakeLists.txt $(CXX_FILES)
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ $(addprefix $(VENV)/.extra-,$(listed) $(foreach e,$(listed),$(INCLUDED_BY_$e)))

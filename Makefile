PYTHON ?= python3
BIN = .venv/bin
PYTEST = $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder
export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test test-quick test-slow test-lowest lint reference bench install

demo: .venv/installed
	$(BIN)/edgeflock run city

# tests/conftest.py says which test belongs to which of these three.
test: .venv/installed-dev
	$(PYTEST) -m "not slow"

test-quick: .venv/installed-dev
	$(PYTEST) -m "not slow and not medium"

# These spend much of their time waiting, so a third worker still finds a core.
test-slow: .venv/installed-dev
	$(PYTEST) -m slow --numprocesses 3

# The lowest version of each dependency that pyproject.toml allows. Run it after changing a bound.
# The package is copied in, so that another numba does not write over the checkout's saved kernels.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/python .ci/lowest.py pins > .venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install --quiet --only-binary :all: --constraint .venv-lowest/pins.txt .
	.venv-lowest/bin/python .ci/lowest.py check

# Run it after changing a public name, its docstring, or a command.
reference: .venv/installed
	$(BIN)/python docs/reference.py

lint: .venv/installed-dev
	.ci/lint

# One at a time, since each wants the machine to itself.
bench: .venv/installed-dev
	set -e; for script in $(filter-out %/harness.py %/site_load.py,$(wildcard benchmarks/*.py)); do \
	    echo "== $$script"; $(BIN)/python $$script; done

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 15) and "edgeflock needs Python 3.11 to 3.14: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	$(BIN)/python -m compileall -q agents coordinator crypto edgeflock model protocol
	@echo "Compiling the kernels, once."
	$(BIN)/python -c 'import edgeflock; edgeflock.run(edgeflock.load("city", ["workload.slots=3"]), engine="inline")'
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

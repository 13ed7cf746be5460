PYTHON ?= python3
SANDBOX ?= .sandbox
PORT_BASE ?= 24000
TESTS ?= tests
BIN := .venv/bin

.PHONY: run test conformance crash-test fuzz bench scale docs lint clean

run: .venv/installed
	$(BIN)/twistd --nodaemon --pidfile= kimfd --sandbox "$(SANDBOX)" --port-base $(PORT_BASE)

test: .venv/installed-test
	$(BIN)/python -m twisted.trial $(TESTS)

crash-test: .venv/installed-test
	$(BIN)/python -m tests.crash --rounds 200 $(OPTIONS)

conformance: .venv/installed-test
	$(BIN)/python -m tests.conformance

fuzz: .venv/installed-test .venv/installed-fuzz
	$(BIN)/python -m tests.fuzz $(OPTIONS)

bench: .venv/installed-test
	.ci/install-packages
	$(BIN)/python -m tests.benchmarks $(OPTIONS)

scale: .venv/installed-test
	$(BIN)/python -m tests.benchmarks.scale $(OPTIONS)

docs: .venv/installed-test
	$(BIN)/python -m tests.manual

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf .venv build *.egg-info _trial_temp*

# Twisted looks for plugins along sys.path, and only the compat mode puts the checkout there.
INSTALL := $(BIN)/pip install --quiet --config-settings editable_mode=compat --editable

.venv/installed: setup.cfg
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "kimfd needs Python 3.11 or newer")'
	$(PYTHON) -m venv .venv
	$(INSTALL) .
	@touch $@

.venv/installed-%: .venv/installed
	$(INSTALL) ".[$*]"
	@touch $@

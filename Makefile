PYTHON ?= python3
SANDBOX ?= .sandbox
PORT_BASE ?= 24000
TESTS ?= tests
BIN := .venv/bin

.PHONY: run test crash-test lint clean

run: .venv/installed
	$(BIN)/twistd --nodaemon --pidfile= kimfd --sandbox "$(SANDBOX)" --port-base $(PORT_BASE)

test: .venv/installed-test
	$(BIN)/python -m twisted.trial $(TESTS)

crash-test: .venv/installed-test
	$(BIN)/python -m tests.crash --rounds 200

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

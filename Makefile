PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test test-fast lint bench accuracy clean

demo: $(VENV)/.installed
	$(BIN)/streamion demo $(ARGS)

test: $(VENV)/.installed-for-tests
	$(BIN)/pytest -n 2 --dist loadfile $(ARGS)

test-fast: $(VENV)/.installed-for-tests
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow" $(ARGS)

lint: $(VENV)/.installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.installed-for-tests
	$(BIN)/python -m benchmarks $(ARGS)

accuracy: $(VENV)/.installed-for-tests
	$(BIN)/python -m benchmarks.accuracy $(ARGS)

clean:
	rm -rf $(VENV) dist .*_cache .hypothesis

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("streamion needs Python 3.11 or later: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv $(VENV) || { rm -rf $(VENV); exit 1; }

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	@echo "Installing streamion in $(VENV) ..."
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.installed-for-tests: pyproject.toml | $(BIN)/python
	@echo "Installing streamion and its test tools in $(VENV) ..."
	$(INSTALL) --editable '.[test]'
	@touch $@ $(VENV)/.installed

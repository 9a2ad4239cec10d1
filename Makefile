PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test test-fast lint bench accuracy reference home-assistant check-deployment clean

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

reference: $(VENV)/.installed-for-tests
	$(BIN)/python -m docs.make_reference

# Home Assistant needs a newer Python than streamion does, and an environment of its own.
HOME_ASSISTANT_PYTHON ?= $(VENV)/home-assistant/bin/python
home-assistant: $(VENV)/.installed-for-tests $(HOME_ASSISTANT_PYTHON)
	HOME_ASSISTANT_PYTHON=$(HOME_ASSISTANT_PYTHON) $(BIN)/pytest tests/home_assistant/check.py $(ARGS)

$(VENV)/home-assistant/bin/python:
	python3.14 -m venv $(VENV)/home-assistant
	$@ -m pip install --quiet homeassistant paho-mqtt aiohasupervisor || { rm -rf $(VENV)/home-assistant; exit 1; }

check-deployment: $(VENV)/.installed-for-tests $(VENV)/kubernetes $(VENV)/debian
	PATH="$$PATH:$(abspath $(VENV))/kubernetes/bin" STREAMION_TEST_ROOTFS=$(VENV)/debian CI=true \
		$(BIN)/pytest tests/deployment/check_*.py $(ARGS)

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

$(VENV)/kubernetes: | $(BIN)/python
	micromamba create --yes --quiet --prefix $(abspath $@) --channel conda-forge kubernetes-server kubernetes-client etcd

$(VENV)/debian: | $(BIN)/python
	rm -rf $@.part
	debootstrap --variant=minbase --include=python3,python3-venv,ca-certificates bookworm $@.part
	mv $@.part $@

PYTHON ?= python3
PIP_INSTALL = -m pip install --quiet --disable-pip-version-check
BIN = .venv/bin
LIBRARIES = .venv-libraries/bin

.PHONY: demo test lint test-slow test-libraries benchmark figures

demo: .venv/installed
	$(BIN)/nomagym demo

test: .venv/installed
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

test-slow: .venv/installed
	$(BIN)/pytest -q -m slow

# First on the Gymnasium that RLlib pins, then on the newest.
test-libraries: .venv-libraries/installed
	$(LIBRARIES)/python $(PIP_INSTALL) gymnasium==1.2.2
	$(LIBRARIES)/pytest -q -m "not slow" tests/test_examples.py tests/test_envs.py
	$(LIBRARIES)/python $(PIP_INSTALL) --upgrade --no-warn-conflicts "gymnasium<2"
	$(LIBRARIES)/pytest -q -m "not slow" tests/test_examples.py tests/test_envs.py

benchmark: .venv/installed
	$(BIN)/python benchmarks/speed.py

figures: .venv/installed
	$(BIN)/python benchmarks/quality.py

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python $(PIP_INSTALL) -c constraints.txt -e ".[dev]"
	touch $@

# The libraries have pins of their own, so only torch's is kept.
.venv-libraries/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-libraries
	$(LIBRARIES)/python $(PIP_INSTALL) "$$(grep '^torch==' constraints.txt)" -e ".[libraries]" pytest hypothesis
	touch $@

# Each target creates what it needs in .venv. Choose the interpreter with `make PYTHON=...`.
PYTHON ?= $(shell for p in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$p && break; done)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e

.PHONY: demo test ros lint bench picture clean

demo: .venv/.run
	$(BIN)/fusionnet compare ring-tracking --rules naive,ci,split-ci --duration 6 --speed 2

test: .venv/.test
	tests/run $(BIN)/python

# ROS 2 for tests/ros, which skip without it. Its wheels restart every Python beside them, so they
# get an environment of their own, which borrows all other packages from .venv.
ros: .venv/.ros

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.test
	$(BIN)/python -m benchmarks $(ONLY)

picture: .venv/.test
	$(BIN)/python docs/images/make_picture.py

clean:
	rm -rf .venv

$(BIN)/python:
	@test -n "$(PYTHON)" || { echo "fusionnet needs Python 3.11 or newer"; exit 1; }
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/.run: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing fusionnet into .venv"
	$(INSTALL) .
	@touch $@

.venv/.ros: tests/ros/requirements.txt .venv/.test
	$(BIN)/python -m venv .venv/ros
	.venv/ros/bin/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -r $<
	@touch $@

.venv/.test: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[test]'
	@touch $@ .venv/.run

.venv/.lint: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[test,lint]'
	@touch $@ .venv/.test .venv/.run

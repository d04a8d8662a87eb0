PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
FOLDERS := grammar dsl compiler runtime models

# Byte code is written as it is needed, which halves the time of installing.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint types

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	touch $@

demo: $(INSTALLED)
	$(BIN)/rxn run models/autorepressor.rxn --summary --points 11 --seed 1

test: SELECTION := -m "not thorough"
test test-all: $(INSTALLED)
	$(BIN)/pytest --quiet --numprocesses auto --dist worksteal $(SELECTION)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow setuptools' package-dir, so it reads links laid out as the installed package.
types: $(INSTALLED)
	rm -rf build/types && mkdir -p build/types/rxn
	ln -s $(foreach path,$(wildcard rxn/*) $(FOLDERS),"$(CURDIR)/$(path)") build/types/rxn
	cd build/types && ../../$(BIN)/mypy --strict --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p rxn

PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
FOLDERS := grammar dsl compiler runtime models

.PHONY: demo test lint types

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

demo: $(INSTALLED)
	$(BIN)/rxn run models/autorepressor.rxn --summary --points 11 --seed 1

test: $(INSTALLED)
	$(BIN)/python -m compileall -q rxn $(FOLDERS)
	$(BIN)/pytest --quiet --numprocesses auto --dist worksteal

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow setuptools' package-dir, so it reads links laid out as the installed package.
types: $(INSTALLED)
	rm -rf build/types && mkdir -p build/types/rxn
	ln -s $(foreach path,$(wildcard rxn/*) $(FOLDERS),"$(CURDIR)/$(path)") build/types/rxn
	cd build/types && ../../$(BIN)/mypy --strict --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p rxn

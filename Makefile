PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
LINKS := .venv/links
FOLDERS := grammar dsl compiler runtime analysis models

# Byte code is written as it is needed, which halves the time of installing.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-thorough test-all lint types wheel test-arm test-windows test-lowest docs pictures

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	touch $@

# Editors and type checkers cannot follow setuptools' package-dir, so they get links laid out as the installed package.
$(LINKS): $(INSTALLED) api
	rm -rf $@ && mkdir -p $@/rxn
	ln -s $(addprefix ../../../,$(filter-out %/__pycache__,$(wildcard api/*)) $(FOLDERS)) $@/rxn
	echo "$(CURDIR)/$@" > "$$($(BIN)/python -c 'import site; print(site.getsitepackages()[0])')/rxn-links.pth"

demo: $(LINKS)
	$(BIN)/rxn run models/autorepressor.rxn --summary --points 11 --seed 1

test: SELECTION := -m "not thorough"
test-thorough: SELECTION := -m thorough
test test-thorough test-all: $(LINKS)
	$(BIN)/pytest --quiet --numprocesses auto --dist worksteal $(SELECTION)

lint: $(LINKS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

types: $(LINKS)
	cd $(LINKS) && ../bin/mypy --strict --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p rxn

.venv/docs-installed: $(INSTALLED)
	$(BIN)/pip install --quiet --no-compile --editable ".[docs]"
	touch $@

docs: $(LINKS) .venv/docs-installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

pictures: $(LINKS)
	$(BIN)/python docs/tools/pictures.py

# These three are slow to set up, and are no part of the usual CI run.
wheel: $(LINKS)
	$(BIN)/pip install --quiet uv
	rm -rf build/wheel build/lib && $(BIN)/pip wheel --quiet --no-deps --wheel-dir build/wheel .

test-arm test-windows: test-%: wheel
	.ci/$*
	RXN_OTHER_PYTHON=$(CURDIR)/build/$*/python $(BIN)/pytest --quiet tests/test_other_machines.py

test-lowest: wheel
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/lowest
	$(BIN)/uv pip install --quiet --python build/lowest --resolution lowest-direct -r pyproject.toml --extra parquet --extra cluster
	$(BIN)/uv pip install --quiet --python build/lowest build/wheel/*.whl hypothesis pytest pytest-xdist
	build/lowest/bin/pytest --quiet --numprocesses auto -m "not thorough"

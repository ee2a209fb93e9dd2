PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test quick examples lint docs notebooks bench clean

demo: $(VENV)/.installed
	$(BIN)/bayesfish demo --out results/demo --force

test: $(VENV)/.installed
	$(BIN)/pytest -n 2 --dist worksteal -m "not examples"

quick: $(VENV)/.installed
	$(BIN)/pytest -n 2 --dist worksteal -m "not examples and not slow"

examples: $(VENV)/.installed
	$(BIN)/pytest -n 2 --dist worksteal -m examples

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.tools
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.tools
	$(call install,".[notebooks]")
	PATH="$(abspath $(BIN)):$$PATH" jupytext --to ipynb --execute $(patsubst %.ipynb,%.py,$(wildcard case_studies/*/notebook.ipynb))

bench: $(VENV)/.installed
	$(BIN)/python benchmarks/speed.py

clean:
	rm -rf $(VENV) site dist

# uv is several times faster than pip, but does not read pip's settings for proxies and mirrors.
install = $(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode --editable $(1) \
	|| $(BIN)/python -m pip install --quiet --editable $(1)

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'bayesfish needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12')"
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	$(call install,".[test]")
	touch $@

$(VENV)/.tools: $(VENV)/.installed
	$(call install,".[dev]")
	touch $@

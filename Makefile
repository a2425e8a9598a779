PYTHON ?= python3
FUZZ_SECONDS ?= 600
BIN := .venv/bin
READY := .venv/.ready

.PHONY: setup run test quick fuzz lint wheel-check bench accuracy docs pictures

setup: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "ccns needs Python 3.11 or later")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

run: $(READY)
	$(BIN)/ccns run --centroider psf --out out/run --overwrite

test: $(READY)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

quick: $(READY)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -m quick -n auto --maxprocesses 4 --dist loadfile

fuzz: $(READY)
	$(BIN)/pytest -q -m fuzz --fuzz-seconds $(FUZZ_SECONDS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check: $(READY)
	bash .ci/check-install

bench: $(READY)
	$(BIN)/python -m benchmarks

accuracy: $(READY)
	$(BIN)/python -m benchmarks.accuracy

docs: $(READY)
	$(BIN)/python -m docs.make_settings
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/docs

pictures: $(READY)
	$(BIN)/python -m docs.make_tutorials
	$(BIN)/python -m docs.make_effects
	$(BIN)/python -m docs.make_geometry

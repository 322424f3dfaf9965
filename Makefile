# Every target sets up what it needs in .venv, with the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

.PHONY: test demo test-packaging benchmark-env pins

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(ONE_THREAD) $(BIN)/pytest -n 2 --dist worksteal --durations 10

demo: .venv/.demo
	rm -rf build/demo
	$(ONE_THREAD) $(BIN)/ase-decaf md H2O --reference pyscf:B3LYP/def2-SVP --steps 20000 --temperature 300 --seed 0 --store build/demo

# Builds the wheel and installs it in new environments, which takes some minutes.
test-packaging: .venv/.test
	$(ONE_THREAD) $(BIN)/pytest tests/test_packaging.py -m packaging

# What the scripts in benchmarks/ need: DScribe here, and sGDML and GAP in an environment of their own.
benchmark-env: .venv/.benchmarks .venv-peers/.ready

pins: .venv/.test .venv/.benchmarks
	{ grep '^#' constraints.txt; $(BIN)/pip freeze --exclude-editable | sed 's/+cpu$$//'; } > .venv/pins
	mv .venv/pins constraints.txt

EXTRAS.demo := pyscf
EXTRAS.test := xtb,pyscf,dask,test
EXTRAS.benchmarks := xtb,pyscf,dask,benchmarks

.venv/.demo .venv/.test .venv/.benchmarks: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[$(EXTRAS$(@F))]"
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv-peers/.ready: benchmarks/peers-requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet --requirement $<
	touch $@

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
UV := $(or $(shell command -v uv 2>/dev/null),.tools/bin/uv)
INSTALLED := $(VENV)/.installed

.PHONY: install lock demo test test-slow test-slurm lint docs bench selection pictures bench-viewer

install: $(INSTALLED)

.tools/bin/uv:
	$(PYTHON) -m pip install --quiet --target .tools uv \
		|| { $(PYTHON) -m venv .tools && .tools/bin/pip install --quiet uv; }

$(INSTALLED): pyproject.toml requirements.lock | $(UV)
	$(UV) venv --quiet --allow-existing --python $(PYTHON) $(VENV)
	$(UV) pip install --quiet --python $(VENV) --compile-bytecode -r requirements.lock
	$(UV) pip install --quiet --python $(VENV) --no-deps --editable .
	touch $@

lock: | $(UV)
	$(UV) pip compile --quiet --universal --python-version 3.11 --generate-hashes --no-annotate \
		--custom-compile-command "make lock" --extra formats --extra slurm --extra s3 --group dev \
		--output-file requirements.lock pyproject.toml

demo: install
	$(BIN)/tvsweep run --out demo experiment=demo

test: install
	$(BIN)/pytest -n 2 --dist worksteal -m "not slurm and not slow"

test-slow: install
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# Needs root and Debian's Slurm: see .ci/run.
test-slurm: install
	bash tests/sweep/slurm.sh $(BIN)/pytest -m slurm tests/sweep/test_slurm.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/mkdocs build --strict --quiet

# The next three rewrite tables and pictures under docs/.
bench: install
	$(UV) pip install --quiet --python $(VENV) --group bench --constraints requirements.lock
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.overhead
	$(BIN)/python -m benchmarks.texture

selection: install
	$(BIN)/python -m benchmarks.selection
	$(BIN)/python -m benchmarks.advice

pictures: install
	$(BIN)/python -m benchmarks.pictures

# Needs Chromium. It rewrites the table in docs/viewer.md.
bench-viewer: install
	$(BIN)/python -m benchmarks.viewer

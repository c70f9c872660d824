# On Windows, run make from Git Bash.
ifeq ($(OS),Windows_NT)
PYTHON ?= python
SCRIPTS := Scripts
EXE := .exe
else
PYTHON ?= python3
SCRIPTS := bin
endif
VENV ?= .venv
TESTS ?= tests
# The newest for which every dependency has a wheel.
NEWEST_PYTHON ?= 3.14

BIN := $(VENV)/$(SCRIPTS)
INSTALLED := $(VENV)/.installed
OWN_UV := $(if $(shell command -v uv 2>/dev/null),,.tools/$(SCRIPTS)/uv$(EXE))
UV := $(or $(OWN_UV),uv)
MINIO := $(or $(shell command -v minio 2>/dev/null),.tools/minio/bin/minio)

.PHONY: install lock demo test test-slow test-slurm test-hosts test-cuda test-cuda-races \
	test-napari test-torch test-lowest test-newest lint docs bench bench-against selection pictures bench-viewer

install: $(INSTALLED)

.tools/$(SCRIPTS)/uv$(EXE):
	$(PYTHON) -m pip install --quiet --target .tools uv && test -e $@ \
		|| { $(PYTHON) -m venv .tools && .tools/$(SCRIPTS)/pip install --quiet uv; }

.tools/minio/bin/minio:
	@command -v micromamba >/dev/null || { echo "Put minio or micromamba on PATH."; exit 1; }
	micromamba create --quiet --yes --prefix $(CURDIR)/.tools/minio -c conda-forge minio-server

$(INSTALLED): pyproject.toml requirements.lock | $(OWN_UV)
	$(UV) venv --quiet --allow-existing --python $(PYTHON) $(VENV)
	$(UV) pip install --quiet --python $(VENV) --compile-bytecode -r requirements.lock
	$(UV) pip install --quiet --python $(VENV) --no-deps --editable .
	touch $@

lock: | $(OWN_UV)
	$(UV) pip compile --quiet --universal --python-version 3.11 --generate-hashes --no-annotate \
		--custom-compile-command "make lock" --extra formats --extra slurm --extra s3 \
		--extra tune --group dev \
		--output-file requirements.lock pyproject.toml

demo: install
	$(BIN)/tvsweep run --out demo experiment=demo

test: install
	$(BIN)/pytest -n 2 --dist worksteal -m "not slurm and not slow and not hosts" $(TESTS)

test-slow: install
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# Needs root and Debian's Slurm: see .ci/run.
test-slurm: install
	bash tests/sweep/slurm.sh $(BIN)/pytest -m slurm tests/sweep/test_slurm.py

# Needs root, iproute2 and nftables. Its network has no way out, and its processes end with it.
test-hosts: install $(MINIO)
	TVSWEEP_TEST_MINIO=$(abspath $(MINIO)) unshare --net --pid --mount-proc --kill-child \
		$(BIN)/pytest -m hosts tests/hosts

# Needs Linux and g++, but no GPU: the kernels are compiled by NVRTC, and run on an emulator.
test-cuda: install
	$(BIN)/pytest -n 2 --dist worksteal tests/gpu

# The same kernels under ThreadSanitizer, for races, and AddressSanitizer, for stray accesses.
sanitized = EMULATOR_SANITIZER=$(1) LD_PRELOAD=$$(g++ -print-file-name=$(2)) \
	TSAN_OPTIONS=halt_on_error=1 ASAN_OPTIONS=detect_leaks=0 OPENBLAS_NUM_THREADS=1 \
	setarch --addr-no-randomize $(BIN)/python -m pytest --capture=sys tests/gpu/test_kernels.py
test-cuda-races: install
	$(call sanitized,thread,libtsan.so)
	$(call sanitized,address,libasan.so)

# In an environment of its own, since Qt is large. napari and Qt are not locked, so CI leaves it out.
# Without a screen it needs Debian's xvfb, xauth, libgl1, libgl1-mesa-dri, libegl1, libdbus-1-3,
# libxkbcommon-x11-0 and libxcb-{cursor0,icccm4,keysyms1,shape0}.
$(VENV)-napari/.installed: pyproject.toml requirements.lock | $(OWN_UV)
	$(UV) venv --quiet --clear --python $(PYTHON) $(@D)
	$(UV) pip install --quiet --python $(@D) --constraints requirements.lock \
		--editable '.[napari]' --group napari-test
	touch $@
test-napari: $(VENV)-napari/.installed
	$(if $(DISPLAY),,$(if $(shell command -v xvfb-run),xvfb-run --auto-servernum)) \
		$(VENV)-napari/$(SCRIPTS)/pytest tests/napari

# In an environment of its own, since PyTorch is large. It is not locked, so CI leaves it out.
# A folder tests/torch would be imported as `torch` by every other test.
$(VENV)-torch/.installed: pyproject.toml requirements.lock | $(OWN_UV)
	$(UV) venv --quiet --clear --seed --python $(PYTHON) $(@D)
	$(@D)/$(SCRIPTS)/pip install --quiet torch==2.13.0
	$(UV) pip install --quiet --python $(@D) --constraints requirements.lock \
		--editable . pytest pytest-timeout
	touch $@
test-torch: $(VENV)-torch/.installed
	$(VENV)-torch/$(SCRIPTS)/pytest tests/pytorch

# `make test` without the lock, in the environment $(1), with Python $(2) and uv's options $(3).
define test_unlocked
	$(UV) venv --quiet --clear --python $(2) $(1)
	$(UV) pip install --quiet --python $(1) --compile-bytecode $(3) \
		--editable '.[formats,slurm,s3,tune]' --group dev
	$(MAKE) VENV=$(1) --assume-old=install test
endef

# Each bound is pinned. uv's own lowest resolution passes over one that cannot be met, in silence.
test-lowest: | $(OWN_UV)
	mkdir -p build
	grep -oE '"[a-z0-9-]+>=[0-9.post]+' pyproject.toml | sed 's/"//; s/>=/==/' >build/lowest.txt
	$(call test_unlocked,$(VENV)-lowest,$(PYTHON),--constraints build/lowest.txt)

# uv fetches that Python if it is not on PATH. NEWEST_PYTHON may also be an interpreter's path.
test-newest: | $(OWN_UV)
	$(call test_unlocked,$(VENV)-newest,$(NEWEST_PYTHON))

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# It runs the notebooks, and fails if one does. A plain `mkdocs build` leaves them unrun.
docs: install
	RUN_NOTEBOOKS=1 $(BIN)/mkdocs build --strict --quiet

# The next three rewrite tables and pictures under docs/.
bench: install
	$(UV) pip install --quiet --python $(VENV) --group bench --constraints requirements.lock
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.overhead
	$(BIN)/python -m benchmarks.loops
	$(BIN)/python -m benchmarks.texture
	$(BIN)/python -m benchmarks.jobs
	$(BIN)/python -m benchmarks.tiles

selection: install
	$(BIN)/python -m benchmarks.selection
	$(BIN)/python -m benchmarks.advice
	$(BIN)/python -m benchmarks.tuning

pictures: install
	$(BIN)/python -m benchmarks.pictures

# Prints the speed of the working tree's solvers over those of COMMIT, and changes no file.
COMMIT ?= HEAD
bench-against: install
	$(BIN)/python -m benchmarks.speed.against $(COMMIT) $(MODELS)

# Needs Chromium. It rewrites the table in docs/speed.md.
bench-viewer: install
	$(BIN)/python -m benchmarks.viewer

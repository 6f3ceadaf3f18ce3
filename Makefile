# Every target sets up what it needs, inside .venv.
PYTHON ?= python3
TESTS ?= tests
VENV := .venv
export PATH := $(CURDIR)/$(VENV)/bin:$(PATH)
PIP := $(VENV)/bin/python -m pip install --quiet

.PHONY: build demo test docs wheel oldest aarch64 clang sanitize fuzz bench lint clean

$(VENV)/.tools:
	$(PYTHON) -m venv $(VENV)
	$(PIP) --upgrade 'pip>=25.1'
	$(PIP) --group build
	touch $@

# An editable install, which recompiles whatever has changed when spcg is imported.
$(VENV)/.spcg: pyproject.toml | $(VENV)/.tools
	$(PIP) --no-build-isolation --editable .
	touch $@

$(VENV)/.group-%: pyproject.toml | $(VENV)/.tools
	$(PIP) --group $*
	touch $@

build: $(VENV)/.spcg

# One system: solved, then by fixed step, optimal step and CG against their bounds.
demo: build $(VENV)/.group-plot
	@mkdir -p build/demo
	$(VENV)/bin/spcg gallery poisson3d 32 -o build/demo/poisson3d.mtx
	@echo
	$(VENV)/bin/spcg solve build/demo/poisson3d.mtx --report build/demo/solve.html
	@echo
	$(VENV)/bin/spcg compare build/demo/poisson3d.mtx --report build/demo/compare.html
	@printf '\nThe pictures are in build/demo/solve.html and build/demo/compare.html.\n'

test: build $(VENV)/.group-test
	$(VENV)/bin/python -m pytest

docs: build $(VENV)/.group-docs
	$(VENV)/bin/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs

# A source package of the last commit and, from it, a wheel for Linux that brings its OpenMP along.
wheel: $(VENV)/.group-dist
	rm -rf dist build/wheel
	$(VENV)/bin/python -m build --outdir build/wheel -Csetup-args=-Dopenmp=enabled
	auditwheel repair --wheel-dir dist build/wheel/*.whl
	cp build/wheel/*.tar.gz dist

# The tests on that wheel, beside the oldest dependencies that pyproject.toml allows. They have
# wheels only for Python 3.11 and 3.12.
oldest: wheel
	$(PYTHON) -m venv --clear --without-pip build/oldest
	$(VENV)/bin/python -m pip --python build/oldest install --quiet --only-binary :all: \
		--group oldest --group test dist/*.whl
	build/oldest/bin/python -m pytest $(TESTS)

# Emulation is slow, so only what a processor could get wrong.
aarch64: $(VENV)/.tools
	.ci/aarch64 tests/factor \
		$(patsubst %,tests/core/test_%.py,vector_steps storage single_pass recurrences threads)

# With OpenMP, which needs LLVM's libomp, and without.
clang: $(VENV)/.tools
	$(PYTHON) -m venv --without-pip build/clang
	$(VENV)/bin/python -m pip --python build/clang install --quiet --group build --group test
	for openmp in enabled disabled; do \
		CC=clang $(VENV)/bin/python -m pip --python build/clang install --quiet \
			--no-build-isolation . -Cbuild-dir=build/clang/meson -Csetup-args=-Dopenmp=$$openmp && \
		build/clang/bin/python -m pytest tests/core tests/factor tests/solve || exit; \
	done

# The tests on a separate build with bounds checks and AddressSanitizer; needs GCC on Linux.
# The sanitizer's address space does not fit under one test's memory cap, and it hangs Chromium.
sanitize: $(VENV)/.group-test
	$(PYTHON) -m venv --without-pip build/sanitize
	$(VENV)/bin/python -m pip --python build/sanitize install --quiet --group build --group test
	PATH="$(CURDIR)/build/sanitize/bin:$$PATH" $(VENV)/bin/python -m pip --python build/sanitize \
		install --quiet --no-build-isolation . -Cbuild-dir=build/sanitize/meson \
		-Csetup-args=-Dboundscheck=true -Csetup-args=-Db_sanitize=address \
		-Csetup-args=-Doptimization=1 -Csetup-args=-Db_lundef=false
	LD_PRELOAD="$$(cc -print-file-name=libasan.so) $$(cc -print-file-name=libstdc++.so.6)" \
		ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 \
		build/sanitize/bin/python -m pytest -k 'not under_a_memory_cap and not a_browser' $(TESTS)

# Ten minutes for each target; needs Clang.
fuzz: build $(VENV)/.group-fuzz
	$(VENV)/bin/python tests/io/fuzz.py lines -max_total_time=600
	$(VENV)/bin/python tests/io/fuzz.py files -max_total_time=600
	$(VENV)/bin/python tests/io/fuzz.py hdf5 -max_total_time=600

# BENCH: files and options for pytest. MATRICES: a folder of real matrices.
BENCH ?= bench
bench: build $(VENV)/.group-test $(VENV)/.group-bench
	bench/install-peers
	MATRICES="$(MATRICES)" $(VENV)/bin/python -m pytest -s -rs --benchmark-columns=min,median \
		-o faulthandler_timeout=0 $(BENCH)

lint: build $(VENV)/.group-lint $(VENV)/.group-test
	ruff check .
	ruff format --check .
	cython-lint $$(find src -name '*.pyx' -o -name '*.pxd')
	$(VENV)/bin/python -m mypy

clean:
	rm -rf $(VENV) build dist

# Every target does its own set-up, in .venv.

PYTHON ?= python3
BIN := .venv/bin
ON_PATH := PATH="$(CURDIR)/$(BIN):$$PATH"
INSTALL := $(BIN)/pip install -q --disable-pip-version-check
# Each processor has a process, so BLAS needs no threads of its own.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal
# Tests and benchmarks start many interpreters, which should not each compile the source.
BYTECODE := $(BIN)/python -m compileall -q src
KERNELS := $(shell find src -name '*.pyx' -o -name '*.pxd' -o -name '*.h')

.PHONY: demo test test-long test-servers docs lint bench figures wheel test-wheel test-arm test-bounds test-sanitizers test-oldest clean

demo: .venv/built
	$(BIN)/pdisorder demo

test: .venv/built .venv/extra-test
	$(BYTECODE)
	$(PYTEST) -m "not long"

test-long: .venv/built .venv/extra-test
	$(BYTECODE)
	$(PYTEST) -m long

# Needs Debian's prometheus, prometheus-alertmanager and chromium.
test-servers: .venv/built .venv/extra-test .venv/extra-servers
	$(PYTEST) tests/servers/test_*.py

docs: .venv/built .venv/extra-docs
	$(BIN)/sphinx-build -q -E -W --keep-going -c docs . build/site

# import-linter cannot see a cimport, so grep holds the monitor's kernel to its contract.
lint: .venv/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(ON_PATH) cython-lint $(filter-out %.h,$(KERNELS))
	$(BIN)/lint-imports --no-cache
	! grep cimport src/pdisorder/_monitor/_core/*.p[xy][dx] | grep -vE 'from (libc|pdisorder\.(_base|_monitor\._core))'
	$(BIN)/mypy

bench: .venv/built .venv/extra-bench
	$(BYTECODE)
	$(BIN)/python -m benchmarks
	$(BIN)/python -m benchmarks.detection
	$(BIN)/python -m benchmarks.nearness
	$(BIN)/python -m benchmarks.panels

figures: .venv/built .venv/extra-plot
	$(BIN)/python examples/paper_figures.py figures

# The wheel is built from the sdist. On Linux, ARCH may be x86_64 or aarch64, and LIBC gnu or musl.
ARCH ?= $(shell uname -m)
LIBC ?= gnu
wheel: .venv/extra-wheel
ifeq ($(shell uname),Linux)
	tools/wheel.sh $(ARCH) $(LIBC)
else
	$(BIN)/python -m build --outdir wheelhouse
endif

# From the wheel alone, outside the checkout.
test-wheel: wheel
	$(PYTHON) -m venv --clear build/alone
	build/alone/bin/pip install -q --only-binary :all: wheelhouse/*manylinux*$(ARCH).whl
	cd / && $(CURDIR)/build/alone/bin/pdisorder demo
	cd / && $(CURDIR)/build/alone/bin/pdisorder scan - <$(CURDIR)/src/pdisorder/data/nasa_http.csv

# The aarch64 wheel under emulation, which is slow. TESTS chooses some of the tests.
TESTS ?= tests
test-arm: .venv/extra-wheel
	tools/wheel.sh aarch64 gnu
	tools/arm_python.sh build/arm
	$(BIN)/pip --python build/arm/bin/python install -q --no-compile --only-binary :all: \
		"$$(echo wheelhouse/*manylinux*aarch64.whl)[test]"
	$(BIN)/python -m compileall -qq -j0 build/arm/lib || true
	build/arm/bin/python -m pytest -q -n auto $(TESTS)

# These two build the package anew in a folder of its own, which the tests then import.
define build_apart
	rm -rf build/$@
	$(1) $(BIN)/python setup.py -q build --build-base build/$@ --build-lib build/$@/lib
endef
SANITIZE := -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all

test-bounds: .venv/built .venv/extra-test
	$(call build_apart,PDISORDER_BOUNDSCHECK=1)
	PYTHONPATH=$(CURDIR)/build/$@/lib $(PYTEST)

# Needs gcc on Linux. Python never frees some of its own memory, so leaks are not reported.
test-sanitizers: .venv/built .venv/extra-test
	$(call build_apart,CC=gcc CFLAGS="$(SANITIZE) -fno-wrapv" LDFLAGS="$(SANITIZE)")
	PYTHONPATH=$(CURDIR)/build/$@/lib PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0 \
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" $(PYTEST)

# The lowest dependencies that pyproject.toml allows, with those of plots and Parquet.
# They need Python 3.11. That matplotlib makes calls that pyparsing 3.3 warns of.
test-oldest: BIN := build/oldest/bin
test-oldest:
	$(PYTHON) -m venv --clear build/oldest
	$(BIN)/pip install -q ".[test]" numpy==1.26.1 scipy==1.15.0 "pyparsing<3.3" matplotlib==3.8.0 \
		charset-normalizer==3.3.0 holidays==0.80 python-dateutil==2.8.2 pyarrow==14.0.0
	$(PYTEST)

clean:
	rm -rf .venv build dist wheelhouse figures src/*.egg-info
	find src -name '*.so' -delete

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(INSTALL) "setuptools>=77" "Cython>=3.1"
	touch $@

.venv/built: .venv/ready setup.py $(KERNELS)
	$(INSTALL) --no-build-isolation --editable .
	touch $@

# With the package in place, naming it installs an extra's packages and compiles nothing.
.venv/extra-%: .venv/ready | .venv/built
	$(INSTALL) "pdisorder[$*]"
	touch $@

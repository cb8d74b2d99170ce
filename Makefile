PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# JAX's CUDA build is several gigabytes, so it is taken only where there is an NVIDIA driver.
EXTRAS ?= $(shell nvidia-smi -L >/dev/null 2>&1 && echo ,cuda)
TESTS ?=
MINUTES ?= 120
FLAGS ?=
# The tests start many processes, and each would otherwise compile every module that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-device test-engines test-tfds accelerator-report lint

demo: $(VENV)/.with-serve
	$(BIN)/hhf train --dataset digits --bits 12

test: $(VENV)/.with-test
	$(BIN)/pytest -q -n 3 --dist worksteal $(TESTS)

# The comparisons with oracles and golden values, on whichever device JAX finds. For a TPU, add
# EXTRAS=,tpu.
test-device: $(VENV)/.with-test
	HHF_TEST_DEVICE=1 $(BIN)/pytest -m device

# The tests, the speeds and two whole runs on a GPU or a TPU, as one report. It installs nothing, so
# that it works offline, and takes the project's environment if there is one.
accelerator-report:
	$(if $(wildcard $(BIN)/python),$(BIN)/python,$(PYTHON)) experiments/accelerator_report.py \
		--minutes $(MINUTES) $(FLAGS)

# The manual's recipes for other engines. The test starts PostgreSQL in a temporary folder.
test-engines: $(VENV)/.with-test $(VENV)/.with-engines $(VENV)/postgres
	HHF_TEST_POSTGRES=$(abspath $(VENV))/postgres/bin $(BIN)/pytest -q tests/test_databases.py

# TFDS's own builder, with TensorFlow, which gets an environment of its own.
test-tfds:
	$(MAKE) VENV=.venv-tfds .venv-tfds/.with-test .venv-tfds/.with-tfds
	.venv-tfds/bin/pytest -q tests/data/test_stock_tfds.py

$(VENV)/postgres: | $(BIN)/pip
	micromamba create --quiet --yes --prefix $(abspath $@) --channel conda-forge postgresql pgvector

lint: $(VENV)/.with-test $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# uv installs in seconds what takes pip minutes. It does not read pip's settings, such as a mirror's
# address, so pip takes over if uv fails.
$(VENV)/.with-%: PROJECT = --quiet --editable ".[$*$(EXTRAS)]"
$(VENV)/.with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip install --python $(BIN)/python $(PROJECT) || $(BIN)/pip install $(PROJECT)
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# JAX's CUDA build is several gigabytes, so it is taken only where there is an NVIDIA driver.
EXTRAS ?= $(shell nvidia-smi -L >/dev/null 2>&1 && echo ,cuda)
TESTS ?=

.PHONY: demo test test-device lint

demo: $(VENV)/.with-serve
	$(BIN)/hhf train --dataset digits --bits 12

test: $(VENV)/.with-test
	$(BIN)/pytest -q -n 3 --dist worksteal $(TESTS)

# The comparisons with oracles and golden values, on whichever device JAX finds. For a TPU, add
# EXTRAS=,tpu.
test-device: $(VENV)/.with-test
	HHF_TEST_DEVICE=1 $(BIN)/pytest -m device

lint: $(VENV)/.with-test $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/.with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*$(EXTRAS)]"
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

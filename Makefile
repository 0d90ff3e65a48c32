# Every target installs what it needs into .venv. PYTHON chooses the interpreter for a new one, and
# TORCH the builds of torch, as in: make test TORCH="torch==2.14.1 torchvision==0.29.1"
PYTHON ?= python3
TORCH ?= torch torchvision
VENV ?= .venv
JOBS ?= 2
BIN := $(VENV)/bin

.PHONY: install demo test test-cuda lint transfer test-onedl test-old test-new

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml setup.py
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install $(TORCH) -e '.[dev,onnx,parquet]'
	touch $@

demo: install
	$(BIN)/mmet demo $(ARGS)

test: install $(VENV)/transformers
	$(BIN)/python -m pytest -n $(JOBS) --dist loadfile $(ARGS)

# In a folder that only its tests put on the path: beside it, MMPretrain cannot be imported without mmet.
$(VENV)/transformers: | install
	$(BIN)/python -m pip install --target $@ transformers

# The tests that need a GPU; some need two.
test-cuda: install
	$(BIN)/python -m pytest -m cuda tests/cuda $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# MMDetection, MMSegmentation and a compiled mmcv.
transfer: install
	$(BIN)/python -m pip install -e '.[transfer]'
	$(BIN)/python tools/install_mmcv.py

# The core tests on other stacks, each in an environment of its own.
CORE_TESTS := tests/curriculum tests/functional tests/datasets tests/engine tests/weights tests/models/test_swin.py

test-onedl test-old test-new: test-%: .venv-%/.installed
	.venv-$*/bin/python -m pytest -n $(JOBS) --dist loadfile $(CORE_TESTS) $(ARGS)

.PRECIOUS: .venv-%/.installed
.venv-%/.installed: tests/stacks/%.txt
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install -r $<
	.venv-$*/bin/python -m pip install --no-deps -e .
	touch $@

# Paths are relative throughout, so the checkout may be in a folder with a space in its name.
PYTHON ?= $(shell command -v python3.11 >/dev/null && echo python3.11 || echo python3)
BIN := .venv/bin
READY := .venv/.ready
UV := VIRTUAL_ENV=.venv $(BIN)/uv pip
PACKAGES := cli components feature_repo model_registry pipelines
IMAGE ?= leverwise
BASE ?= python:3.11-slim-bookworm

.PHONY: demo install axe test test-services lint format lock image test-image

demo: $(READY)
	$(BIN)/leverwise demo demo

install: $(READY)

# The import shows that the libraries load, and writes the bytecode that uv leaves to it.
$(READY): requirements.lock requirements-dev.lock setup.cfg
	scripts/install.sh "$(PYTHON)" .venv requirements.lock requirements-dev.lock
	$(UV) install --quiet --no-deps --no-build-isolation --editable .
	$(BIN)/python -c 'import leverwise, evidently.presets, feast, lightgbm, mlflow, pytorch_lightning'
	$(BIN)/python -m compileall -q leverwise $(PACKAGES)
	touch $@

# Without it, the tests of accessibility skip.
axe:
	npm install --silent --no-package-lock --no-save --prefix build/axe axe-core@4

# Huge pages save the fits a tenth of their time, as they do a run's.
test: $(READY)
	GLIBC_TUNABLES=$${GLIBC_TUNABLES:-glibc.malloc.hugetlb=1} $(BIN)/python -m pytest -n 2 --dist loadfile

test-services: $(READY)
	$(BIN)/python -m pytest -m services

# mypy and the import check need the installed shape, so they get a tree of links.
lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/shape && mkdir -p build/shape/leverwise
	cd build/shape/leverwise && ln -s ../../../leverwise/* $(addprefix ../../../,$(PACKAGES)) .
	cd build/shape && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p leverwise
	cd build/shape && ../../$(BIN)/lint-imports --config ../../pyproject.toml --no-cache

format: $(READY)
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

# Resolves setup.cfg for every platform: what the product needs, then what development adds. Pins
# that still fit are kept, but for LOCK_FLAGS=--upgrade. CUDA's libraries are left out.
RESOLVE = $(UV) compile setup.cfg --quiet --universal --python-version 3.11 --no-header \
	--no-annotate $(LOCK_FLAGS) --output-file build/all.lock
CPU_ONLY = grep -Ev '^(nvidia-|cuda-|triton=)' build/all.lock
lock:
	mkdir -p build && cat requirements.lock requirements-dev.lock > build/all.lock
	$(RESOLVE) --extra dev && $(CPU_ONLY) > build/dev.lock
	$(RESOLVE) --constraints build/dev.lock && $(CPU_ONLY) > requirements.lock
	cut -d= -f1 requirements.lock | awk -F= 'NR == FNR {has[$$1]; next} !($$1 in has)' \
		- build/dev.lock > requirements-dev.lock

image:
	buildah build --layers --file manifests/Containerfile --build-arg BASE=$(BASE) $(BUILD_FLAGS) --tag $(IMAGE) .

test-image: $(READY) image
	LEVERWISE_IMAGE=$(IMAGE) scripts/two-hosts.sh $(BIN)/python -m pytest -m image

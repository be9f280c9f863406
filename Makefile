# Paths are relative throughout, so the checkout may be in a folder with a space in its name.
PYTHON ?= $(shell command -v python3.11 >/dev/null && echo python3.11 || echo python3)
BIN := .venv/bin
READY := .venv/.ready
PACKAGES := cli components feature_repo model_registry pipelines
IMAGE ?= leverwise:latest
BASE ?= python:3.11-slim-bookworm

.PHONY: demo install test test-services lint format lock image test-image

demo: $(READY)
	$(BIN)/leverwise demo demo

install: $(READY)

$(READY): requirements.lock requirements-dev.lock setup.cfg
	"$(PYTHON)" -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -r requirements.lock -r requirements-dev.lock
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps --no-build-isolation -e .
	touch $@

test: $(READY)
	$(BIN)/python -m pytest -n 2 --dist loadfile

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

# Resolves setup.cfg afresh: first what the product needs, then what only development adds.
FREEZE = build/lock/bin/python -m pip freeze --all --exclude leverwise --exclude pip \
	| sed 's/+cpu$$//' | grep -Eiv '^(nvidia-|cuda-|triton=)'
lock:
	rm -rf build/lock && "$(PYTHON)" -m venv --upgrade-deps build/lock
	build/lock/bin/python -m pip install --quiet .
	$(FREEZE) > requirements.lock
	build/lock/bin/python -m pip install --quiet -c requirements.lock '.[dev]'
	$(FREEZE) | grep -Fxvf requirements.lock > requirements-dev.lock

image:
	buildah build --file manifests/Containerfile --build-arg BASE=$(BASE) $(BUILD_FLAGS) --tag $(IMAGE) .

test-image: $(READY) image
	LEVERWISE_IMAGE=$(IMAGE) $(BIN)/python -m pytest -m image

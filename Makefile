# Each target sets up .venv when it needs to. ARGS goes to the adaconv command (or to pytest).
# TORCH picks a build of PyTorch, such as cu126 or cpu. An empty PINS lets pip choose the versions.
PYTHON  ?= python3
DATASET ?= data/dataset
RUN     ?= runs/default
SOURCE  ?=
ARGS    ?=
TORCH   ?=
PINS    ?= constraints.txt
BENCH   ?= cleaning building fetching scaling merging exporting evaluating ablations claims video_speed fast_footage recordings custom_network

BIN := .venv/bin
OLDEST := build/oldest/bin
PIP := $(BIN)/python -m pip install $(if $(PINS),--constraint $(PINS))
INSTALLED := .venv/.installed$(if $(TORCH),-torch-$(TORCH))

# SOURCE is one path if such a path exists, spaces and all; otherwise it is several words.
# The shell gets it, DATASET and RUN through the environment, so nothing in a name or a URL is run.
unexport SOURCE DATASET RUN
export ADACONV_SOURCE := $(value SOURCE)
export ADACONV_DATASET := $(value DATASET)
export ADACONV_RUN := $(value RUN)

.DEFAULT_GOAL := help
.PHONY: help demo dataset inspect train doctor test test-slow test-oldest lint bench links

help: ## List the targets
	@awk -F':.*## ' '/^[a-z-]+:.*## / {printf "make %-12s %s\n", $$1, $$2}' Makefile

demo: $(INSTALLED) ## Build, train and compare on sample clips, in a few minutes
	$(BIN)/adaconv demo $(ARGS)

dataset: $(INSTALLED) ## Build DATASET from SOURCE (files, folders, URLs, lists), or by searching
	@set -f; if [ -e "$$ADACONV_SOURCE" ]; then set -- "$$ADACONV_SOURCE"; else set -- $$ADACONV_SOURCE; fi; \
	$(BIN)/adaconv dataset --out "$$ADACONV_DATASET" --downloads data/videos $(ARGS) -- "$$@"

inspect: $(INSTALLED) ## Summarise DATASET, and write report.html in it
	$(BIN)/adaconv inspect --html "$$ADACONV_DATASET/report.html" $(ARGS) -- "$$ADACONV_DATASET"

train: $(INSTALLED) ## Train on DATASET into RUN, or continue
	$(BIN)/adaconv train --out "$$ADACONV_RUN" $(ARGS) -- "$$ADACONV_DATASET"

doctor: $(INSTALLED) ## Check that this machine can train and interpolate
	$(BIN)/adaconv doctor $(ARGS)

# Where PYTHONDONTWRITEBYTECODE is set, each process that a test starts would otherwise compile the source again.
test: .venv/.installed-dev ## Run the tests
	@$(BIN)/python -m compileall -q adaconv pipeline model
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

test-slow: .venv/.installed-slow ## Run the slow tests, which install more packages
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m slow $(ARGS)

# uv can pick the lowest version of each dependency, and pip cannot. Those versions need PYTHON to be 3.11 or 3.12.
test-oldest: ## Run the tests with the lowest versions that pyproject.toml admits
	test -x $(OLDEST)/python || $(PYTHON) -m venv build/oldest
	$(OLDEST)/python -m pip install --quiet uv
	$(OLDEST)/uv pip install --python $(OLDEST)/python --resolution lowest-direct --upgrade --compile-bytecode --editable '.[dev]'
	$(OLDEST)/pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: .venv/.installed-dev ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

# PySceneDetect comes without its dependencies, whose OpenCV would overwrite ours.
bench: .venv/.installed-dev ## Run the benchmarks in BENCH on the folder of videos in SOURCE
	$(PIP) --quiet --no-deps scenedetect platformdirs tqdm
	@for name in $(BENCH); do echo "== $$name"; $(BIN)/python -m benchmarks.$$name "$$ADACONV_SOURCE" || exit 1; done

# Editors, mypy and import-linter find the halves by these links, and so does an install that was made beside them.
# A copy that follows links (cp -L, scp -r) leaves folders in their place, whose stale code would run unnoticed.
links:
	@for half in model pipeline; do \
		if [ -L adaconv/$$half ]; then continue; fi; \
		if [ -e adaconv/$$half ]; then echo "adaconv/$$half is a copy that hides $$half/; delete it" >&2; exit 1; fi; \
		ln -s ../$$half adaconv/$$half || echo "with no link to $$half/, adaconv runs, but make lint does not" >&2; \
	done

$(INSTALLED): pyproject.toml constraints.txt | links
	@$(PYTHON) .ci/check_platform.py
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
ifneq ($(TORCH),)
	$(PIP) --extra-index-url https://download.pytorch.org/whl/$(TORCH) $$(grep '^torch==' constraints.txt)+$(TORCH)
	rm -f .venv/.installed-torch-*
endif
	$(PIP) --editable '.[demo]' || { echo 'If pip found no pinned version for this machine, add PINS= to the command'; exit 1; }
	touch .venv/.installed $@

.venv/.installed-dev: $(INSTALLED)
	$(PIP) --editable '.[dev]'
	touch $@

.venv/.installed-slow: .venv/.installed-dev
	$(PIP) --editable '.[slow-tests]'
	touch $@

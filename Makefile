# Each target sets up .venv when it needs to. ARGS goes to the adaconv command (or to pytest).
PYTHON  ?= python3
DATASET ?= data/dataset
RUN     ?= runs/default
SOURCE  ?=
ARGS    ?=
BENCH   ?= cleaning building scaling inspecting loading supervision inference video_speed

BIN := .venv/bin
PIP := $(BIN)/python -m pip install --constraint constraints.txt

# SOURCE is one path if such a path exists, spaces and all; otherwise it is several words.
# The shell gets it through the environment, so nothing in a name or a URL is run.
unexport SOURCE
export ADACONV_SOURCE := $(value SOURCE)

.DEFAULT_GOAL := help
.PHONY: help demo dataset inspect train test lint bench

help: ## List the targets
	@awk -F':.*## ' '/^[a-z]+:.*## / {printf "make %-8s %s\n", $$1, $$2}' Makefile

demo: .venv/.installed ## Build, train and compare on sample clips, in a few minutes
	$(BIN)/adaconv demo $(ARGS)

dataset: .venv/.installed ## Build DATASET from SOURCE (files, folders, URLs, lists), or by searching
	@set -f; if [ -e "$$ADACONV_SOURCE" ]; then set -- "$$ADACONV_SOURCE"; else set -- $$ADACONV_SOURCE; fi; \
	$(BIN)/adaconv dataset --out "$(DATASET)" --downloads data/videos $(ARGS) -- "$$@"

inspect: .venv/.installed ## Summarise DATASET, and write report.html in it
	$(BIN)/adaconv inspect "$(DATASET)" --html "$(DATASET)/report.html" $(ARGS)

train: .venv/.installed ## Train on DATASET into RUN, or continue
	$(BIN)/adaconv train "$(DATASET)" --out "$(RUN)" $(ARGS)

test: .venv/.installed-dev ## Run the tests
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

# mypy and import-linter need the package as it is installed, with pipeline/ and model/ inside it.
lint: .venv/.installed-dev ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/lint && mkdir -p build/lint && cp -pR adaconv pyproject.toml build/lint
	cp -pR pipeline model build/lint/adaconv
	cd build/lint && ../../$(BIN)/mypy --cache-dir ../../.mypy_cache
	cd build/lint && ../../$(BIN)/lint-imports --no-cache --no-logo

# PySceneDetect comes without its dependencies, whose OpenCV would overwrite ours.
bench: .venv/.installed-dev ## Run the benchmarks in BENCH on the folder of videos in SOURCE
	$(PIP) --quiet --no-deps scenedetect platformdirs tqdm
	@for name in $(BENCH); do echo "== $$name"; $(BIN)/python -m benchmarks.$$name "$$ADACONV_SOURCE" || exit 1; done

.venv/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "adaconv needs Python 3.11 or later; set PYTHON=")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) --editable '.[demo]'
	touch $@

.venv/.installed-dev: .venv/.installed
	$(PIP) --editable '.[dev]'
	touch $@

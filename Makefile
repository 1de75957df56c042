# The same targets run on a laptop and in CI. The first use builds .venv.
BIN := .venv/bin
READY := .venv/.ready
PYTHON ?= $(if $(wildcard $(READY)),$(BIN)/python,python3)

# Naming another interpreter, as in PYTHON=python3.12, builds .venv anew.
IDENTITY := -c 'import sys; print(sys.base_prefix, sys.version_info[:2])' 2>/dev/null
ifneq ($(shell $(PYTHON) $(IDENTITY)),$(shell $(BIN)/python $(IDENTITY)))
.PHONY: $(READY)
endif

.PHONY: run setup test quick test-all lint format tensorboard bench reproduce

run: $(READY)  ## train the headline pricer; ARGS="M=1024" changes it
	$(BIN)/python -m lrv_lightning problem=worst_of_put proposal=mc M=4096 $(ARGS)

setup: $(READY)

$(READY): pyproject.toml
	@$(PYTHON) scripts/setup/make_venv.py
	$(BIN)/python scripts/setup/install_torch.py
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	$(BIN)/python -m compileall -q lrv_lightning
	touch $@

TESTS = not slow
test: $(READY)  ## with cached bytecode, since tests start many processes
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m "$(TESTS)" $(ARGS)

quick: $(READY)  ## the tests of one package that train nothing, as in `make quick ROOM=compiler`
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m "not slow" --quick tests/$(ROOM) $(ARGS)

test-all:  ## also the slow ones: several processes, launchers and the tutorial
	$(MAKE) test TESTS=

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(READY)
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

tensorboard: $(READY)
	$(BIN)/tensorboard --logdir outputs $(ARGS)

bench: $(READY)  ## errors, and speed beside the alternatives; run it on an idle machine
	$(BIN)/python -m scripts.bench $(ARGS)

reproduce: $(READY)  ## the paper's four experiments; run it again to continue
	$(BIN)/python -m scripts.reproduce $(ARGS)

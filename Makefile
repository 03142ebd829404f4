# Each target makes the virtual environments that it needs.
PYTHON ?= python3
BIN := .venv/bin
# The last release. The tests hold this checkout to what it offered and stored.
RELEASE := dfbc332
PEERS := $(patsubst %,.peers/%/installed,release openleadr openadr3 home-assistant)
PIP := -m pip install --quiet --disable-pip-version-check
INSTALL := $(BIN)/python $(PIP) -c constraints.txt

# The tests start hundreds of processes, and each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-emhass lint bench constraints

demo: .venv/installed
	$(BIN)/ecogrid demo $(ARGS)

test: .venv/installed-dev $(PEERS)
	$(BIN)/pytest --numprocesses 2 --dist loadgroup $(ARGS)

test-quick: .venv/installed-dev
	$(BIN)/pytest --numprocesses 2 --dist loadgroup --quick $(ARGS)

# EMHASS is about 900 MB, so `make test` leaves it out.
test-emhass: .venv/installed-dev .peers/emhass/installed
	$(BIN)/pytest tests/gateways/home/check_emhass.py $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-dev $(PEERS)
	$(BIN)/python -m benchmarks $(ARGS)

# Pin the newest version of everything.
constraints:
	$(PYTHON) -m venv --clear build/constraints
	build/constraints/bin/python -m pip install --quiet --editable '.[dev]'
	build/constraints/bin/python -m pip list --format freeze \
		--exclude ecogrid --exclude pip --exclude setuptools > constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	@touch $@ .venv/installed

.peers/release/installed:
	$(PYTHON) -m venv --clear $(@D)
	git archive --prefix source/ $(RELEASE) | tar --extract --directory $(@D)
	$(@D)/bin/python $(PIP) -c $(@D)/source/constraints.txt '$(@D)/source[postgres]'
	@touch $@

# Other people's programs, whose pins clash with ours.
.peers/%/installed: .ci/%.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python $(PIP) $(PEER_OPTIONS) -r $<
	@touch $@

.peers/home-assistant/installed .peers/emhass/installed: PEER_OPTIONS := --no-deps

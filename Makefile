# Each target sets up what it needs: uv in .tools, and the project in .venv.
PYTHON ?= python3
UV := .tools/bin/uv
BIN := .venv/bin
NEWEST ?= 3.15
PYTEST = pytest --numprocesses auto --maxprocesses 4 --dist loadgroup $(ARGS)
export UV_CONSTRAINT := constraints.txt
# The tests start many processes, and each would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-lowest test-newest lint wheel evidence bench constraints setup

demo: $(UV) .venv
	@$(UV) pip install --quiet --python .venv --editable '.[robust]'
	$(BIN)/effectflow run configs/rd_global.yaml

test: setup
	$(BIN)/$(PYTEST)

# The whole suite on the lowest versions that pyproject.toml allows. The tools of the extra `dev`
# have no lowest, so they are added afterwards, and held to what is there by then.
test-lowest: export UV_CONSTRAINT := .ci/lowest.txt
test-lowest: $(UV)
	$(UV) venv --quiet --clear --python "$$($(PYTHON) -c 'import sys; print(sys.executable)')" .tools/lowest
	$(UV) pip install --quiet --python .tools/lowest --resolution lowest-direct \
		--requirement pyproject.toml $(addprefix --extra ,robust dask postgres lake examples)
	$(UV) pip freeze --quiet --python .tools/lowest >.tools/lowest.txt
	$(UV) pip install --quiet --python .tools/lowest --constraint .tools/lowest.txt '.[dev]'
	.tools/lowest/bin/$(PYTEST)

# The whole suite on the newest versions, under NEWEST: a Python's version, which uv finds or
# fetches, or its path.
test-newest: export UV_CONSTRAINT :=
test-newest: $(UV)
	$(UV) venv --quiet --clear --python $(NEWEST) .tools/newest
	$(UV) pip install --quiet --python .tools/newest '.[dev]'
	.tools/newest/bin/$(PYTEST)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: $(UV)
	bash .ci/install-check $(abspath $(UV)) $(FROM)

evidence: setup
	$(BIN)/python -m benchmarks evidence $(ONLY)

bench: setup
	$(BIN)/python -m benchmarks speed $(ONLY)

constraints: $(UV)
	env -u UV_CONSTRAINT $(UV) pip compile --quiet pyproject.toml --all-extras --universal \
		--python-version 3.11 --no-header --no-annotate --output-file constraints.txt

setup: $(UV) .venv
	@$(UV) pip install --quiet --python .venv --editable '.[dev]'

.venv: | $(UV)
	@echo "Setting up .venv. The first time takes a minute or two." >&2
	@$(UV) venv --quiet --python "$$($(PYTHON) -c 'import sys; print(sys.executable)')" .venv

$(UV):
	@$(PYTHON) -m venv .tools
	@.tools/bin/python -m pip install --quiet --disable-pip-version-check uv

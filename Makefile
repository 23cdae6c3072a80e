PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo up docs compiled test test-fast test-long test-lowest lint lock

demo: $(READY)
	$(BIN)/python -m hcmm_flows.demo

up: $(READY)
	$(BIN)/hcmm-flows up

docs: $(READY)
	$(BIN)/mkdocs build

# Tests start many processes. Where Python may not cache bytecode, each would compile anew.
compiled: $(READY)
	@$(BIN)/python -m compileall -q hcmm_dask flows

test: compiled
	$(BIN)/pytest -n 2 --dist loadfile

test-fast: compiled
	$(BIN)/pytest -n 2 --dist loadfile -m "not long and not slow"

test-long: compiled
	$(BIN)/pytest -m long

# The tests again, on the oldest release that pyproject.toml allows of each dependency.
test-lowest: $(READY)
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --seed --python $(BIN)/python .venv-lowest
	tr , '\n' < pyproject.toml \
		| sed -nE 's/.*"([a-z0-9-]+)(\[.*\])?>=([0-9.]+).*/\1==\3/p' > .venv-lowest/pins.txt
	$(BIN)/uv pip install --quiet --python .venv-lowest --constraint .venv-lowest/pins.txt \
		--group dev --editable '.[s3]'
	.venv-lowest/bin/pytest -n 2 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lock: $(READY)
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
		--all-extras --group dev pyproject.toml --output-file requirements.lock

$(READY): requirements.lock pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --no-deps --requirement requirements.lock
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --editable .
	@# On all cores, which pip cannot do. Files for other Pythons fail to compile, and that is fine.
	$(BIN)/python -m compileall -qq -j0 -x /tests/ .venv/lib hcmm_dask flows || true
	touch $@

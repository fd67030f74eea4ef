PYTHON ?= python3
BIN := .venv/bin
DEMO_STATE := .gatepass/demo

.PHONY: demo test e2e lint bench generate lock clean

demo: .venv/.run
	@$(BIN)/gatepass up -f examples/quickstart --state $(DEMO_STATE) --as agents/researcher \
		-- $(BIN)/python examples/quickstart/agent.py
	@printf '\n$$ gatepass audit tail\n'
	@$(BIN)/gatepass audit tail --state $(DEMO_STATE) -n 3 --event 'tunnel.*'
	@$(BIN)/python examples/database/with_database.py \
		$(BIN)/gatepass up -f examples/database --state $(DEMO_STATE) --as agents/researcher \
		--forward 18473:localhost:18472 -- $(BIN)/python examples/database/agent.py
	@printf '\n$$ gatepass audit tail\n'
	@$(BIN)/gatepass audit tail --state $(DEMO_STATE) -n 2 --event db_statement
	@$(BIN)/python examples/api/with_api.py \
		$(BIN)/gatepass up -f examples/api --state $(DEMO_STATE) --as agents/researcher \
		-- $(BIN)/python examples/api/agent.py
	@printf '\n$$ gatepass audit tail\n'
	@$(BIN)/gatepass audit tail --state $(DEMO_STATE) -n 2 --event 'proxy_http_*'
	@printf '\n$$ gatepass audit verify\n'
	@$(BIN)/gatepass audit verify --state $(DEMO_STATE)

NODE_CLIENTS := .venv/node/.installed .venv/node-aauth/.installed
test: .venv/.dev .venv/earlier-aauth/.installed $(if $(shell command -v npm),$(NODE_CLIENTS))
	$(BIN)/pytest -q -n 4 --dist worksteal $(ARGS)

# On a real cluster. hack/e2e says where that comes from.
e2e: .venv/.dev
	hack/e2e $(BIN)/pytest -o testpaths=tests/e2e --timeout=900 $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.dev
	PATH="$$PATH:/usr/sbin" $(BIN)/python -m hack.bench $(ARGS)

# What is derived from the models. A test fails when it is stale.
generate: .venv/.dev
	$(BIN)/python hack/reference.py
	$(BIN)/python hack/crds.py

COMPILE := $(BIN)/uv pip compile --quiet --universal --python-version 3.11 --generate-hashes \
	--no-header --no-annotate
LOCK := $(COMPILE) pyproject.toml --extra local --group build
lock: .venv/.dev
	$(LOCK) --output-file requirements/run.lock $(ARGS)
	$(LOCK) --group dev --constraint requirements/run.lock --output-file requirements/dev.lock $(ARGS)
	$(COMPILE) --no-deps --group earlier-aauth --output-file requirements/earlier-aauth.lock

clean:
	rm -rf .venv $(DEMO_STATE)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Gatepass needs Python 3.11 or later; try: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

# What tests use as clients: node-postgres, and the AAuth signers that others publish.
.venv/node/.installed: tests/postgres/node/package.json tests/postgres/node/package-lock.json
.venv/node-aauth/.installed: tests/aauth/node/package.json tests/aauth/node/package-lock.json
$(NODE_CLIENTS): | $(BIN)/pip
	@mkdir -p $(@D) && cp $^ $(@D)
	@npm ci --prefix $(@D) --ignore-scripts --no-audit --no-fund --loglevel error
	@touch $@

.venv/earlier-aauth/.installed: requirements/earlier-aauth.lock | .venv/.dev
	@$(BIN)/pip install --quiet --disable-pip-version-check --require-hashes --no-deps --upgrade \
		--target $(@D) --requirement $<
	@touch $@

.PRECIOUS: .venv/.%
.venv/.%: requirements/%.lock pyproject.toml | $(BIN)/pip
	@echo 'Installing into .venv ...'
	@$(BIN)/pip install --quiet --disable-pip-version-check --require-hashes --requirement $<
	@$(BIN)/pip install --quiet --disable-pip-version-check --no-deps --no-build-isolation --editable .
	@touch $@

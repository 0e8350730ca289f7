PYTHON ?= python3
BIN := .venv/bin
APT := $(if $(filter 0,$(shell id -u)),,sudo )env DEBIAN_FRONTEND=noninteractive apt-get -qq
# Independent programs that the tests check the product against, each from the Debian package of its name.
PEERS := mosquitto mbpoll chromium npm openssl
export PATH := $(PATH):/usr/sbin

.PHONY: demo test lint benchmarks peers

demo: .venv/installed
	@$(BIN)/stationd demo $(ARGS)

test: .venv/installed-dev peers
	$(BIN)/pytest -q -n auto --dist worksteal $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: .venv/installed-dev peers
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@ .venv/installed

peers:
	@missing=$$(for name in $(PEERS); do command -v $$name >/dev/null || echo $$name; done; \
		command -v systemd-analyze >/dev/null || echo systemd); \
	if [ -n "$$missing" ]; then \
		echo "Installing" $$missing; \
		$(APT) update && $(APT) install -y --no-install-recommends $$missing >/dev/null \
			|| echo "Could not install them: the tests that need them will be skipped."; \
	fi
	@[ -d tests/peers/node_modules ] || ! command -v npm >/dev/null || npm install --silent --prefix tests/peers

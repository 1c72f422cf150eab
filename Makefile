PYTHON ?= python3
BIN := .venv/bin
PROTO := proto/rennala_proto/rennala.proto
PROTOC = .venv-proto/bin/python -m grpc_tools.protoc -Iproto $(PROTO)

.PHONY: demo test lint proto proto-check

demo: .venv/.installed
	$(BIN)/rennala run

test: .venv/.installed-dev
	$(BIN)/pytest -n 3 -q

lint: .venv/.installed-dev proto-check
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

proto: .venv-proto/.installed
	$(PROTOC) --python_out=proto --pyi_out=proto --grpc_python_out=proto

proto-check: .venv-proto/.installed
	out=$$(mktemp -d) && trap 'rm -r "$$out"' EXIT && \
	$(PROTOC) --python_out="$$out" --pyi_out="$$out" --grpc_python_out="$$out" && \
	for file in "$$out"/rennala_proto/*; do cmp "$$file" "proto/rennala_proto/$${file##*/}" || exit 1; done

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e .
	touch $@

.venv/.installed-dev: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e '.[dev]'
	touch .venv/.installed $@

# Generated code refuses runtimes older than its generator, so this is the oldest that we support.
.venv-proto/.installed:
	$(PYTHON) -m venv .venv-proto
	.venv-proto/bin/pip install --quiet 'grpcio-tools==1.74.0'
	touch $@

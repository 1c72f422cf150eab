PYTHON ?= python3
BIN := .venv/bin
# The variable, unlike pip's -c, also reaches the environment in which the package is built.
INSTALL := PIP_CONSTRAINT=constraints.txt $(BIN)/pip install --quiet
PROTO := proto/rennala_proto/rennala.proto
PROTOC = .venv-proto/bin/python -m grpc_tools.protoc -Iproto $(PROTO)

.PHONY: demo test test-thorough test-gpu lint constraints examples test-lowest fuzz chaos ssh slurm containers kubernetes soak bench proto proto-check

demo: .venv/.installed
	$(BIN)/rennala run

test: .venv/.installed-dev
	$(BIN)/pytest -n 5 --dist worksteal -q

# The launched scripts and the methods under faults that `make test` has no time for.
test-thorough: .venv/.installed-dev
	$(BIN)/pytest -n 2 -q -m thorough

# With the oldest version of each dependency that pyproject.toml allows, but today's PyTorch and Ray.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	grep -oE '"[a-z-]+>=[0-9.]+"' pyproject.toml | tr -d '"' | grep -vE '^(torch|ray|hatchling)>' \
		| sed 's/>=/==/' >.venv-lowest/lowest.txt
	.venv-lowest/bin/pip install --quiet -c .venv-lowest/lowest.txt -e '.[test]'
	.venv-lowest/bin/pytest -n 5 --dist worksteal -q

DEVICE ?= cuda
test-gpu: .venv/.installed-dev
	TEST_DEVICE=$(DEVICE) $(BIN)/pytest -q tests/device

FUZZ_SECONDS ?= 600
fuzz: $(addprefix fuzz-,table trace packets times experiment frames sparse run_folder)

fuzz-%: .venv/.installed-dev
	$(INSTALL) atheris
	$(BIN)/python tests/fuzz.py $* -max_total_time=$(FUZZ_SECONDS)

lint: .venv/.installed-dev proto-check
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/shellcheck .ci/run benchmarks/loopback-only deploy/*.sh tests/clusters/*.sh
	$(BIN)/check-jsonschema --builtin-schema vendor.compose-spec deploy/compose*.yaml
	PATH="$(BIN):$$PATH" tests/clusters/check_chart.sh

# Pins the newest releases that pyproject.toml allows. Run `make test lint` before you commit them.
constraints:
	$(PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/pip install --quiet --no-compile -e '.[dev]'
	.venv-newest/bin/pip list --format freeze --exclude-editable --exclude pip >.venv-newest/pins
	{ echo '# The releases that development installs. `make constraints` writes this file.'; \
		sed 's/+.*//' .venv-newest/pins; } >constraints.txt
	rm -r .venv-newest

# Downloads two pretrained models.
examples: .venv/.installed-dev
	PYTHONPATH=tests $(BIN)/python benchmarks/finetune.py
	$(BIN)/python examples/ringmaster.py docs/images/ringmaster.png
	$(BIN)/python examples/heavy_tails.py docs/images/heavy-tails.png
	$(BIN)/python examples/label_shards.py docs/images/label-shards.png
	$(BIN)/python examples/quadratic_race.py docs/images/quadratic-race.png

chaos: .venv/.installed-dev
	CHAOS_SEEDS=10000 $(BIN)/pytest -n auto -q tests/core/coordinator/test_chaos.py

# Each starts the real thing in namespaces, as root, and says what it needs. W holds its files.
W ?= /var/tmp/rennala-clusters
TESTS_ssh := tests/live/test_ssh.py
ssh slurm containers kubernetes: .venv/.installed-dev
	W=$(W) tests/clusters/install.sh $@
	W=$(W) PATIENCE=900 $(BIN)/pytest -q -s -x --timeout 3600 tests/clusters/under_$@.py $(TESTS_$@)

soak: .venv/.installed-dev
	$(BIN)/python benchmarks/soak.py

# Needs root, for a network namespace that keeps the peers on loopback.
bench: .venv/.installed-dev .venv-ray/.installed .venv-gloo/.installed .venv-flower/.installed
	benchmarks/loopback-only $(BIN)/python benchmarks/compare.py

# These need root too, iproute2 and nftables.
bench-links: .venv-torchft/.installed .venv-hivemind/.installed
bench-links bench-far bench-kernel: bench-%: .venv/.installed-dev
	PYTHONPATH=tests OMP_NUM_THREADS=1 benchmarks/loopback-only $(BIN)/python benchmarks/$*.py

bench-tune bench-studies: bench-%: .venv/.installed-dev
	PYTHONPATH=tests $(BIN)/python benchmarks/$*.py

bench-added-worker: .venv/.installed-dev
	PYTHONPATH=tests $(BIN)/python -m support.added_worker

# Such as bench-train, bench-adapt, bench-overhead, bench-capacity, bench-faults and bench-scaling
bench-%: .venv/.installed-dev
	$(BIN)/python benchmarks/$*.py

proto: .venv-proto/.installed
	$(PROTOC) --python_out=proto --pyi_out=proto --grpc_python_out=proto

proto-check: .venv-proto/.installed
	out=$$(mktemp -d) && trap 'rm -r "$$out"' EXIT && \
	$(PROTOC) --python_out="$$out" --pyi_out="$$out" --grpc_python_out="$$out" && \
	for file in "$$out"/rennala_proto/*; do cmp "$$file" "proto/rennala_proto/$${file##*/}" || exit 1; done

# Made only once, because making it again with another Python would break it.
.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(INSTALL) -e .
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(INSTALL) --no-compile -e '.[dev]'
	# Compiles only what is used, and once, where each of pytest's processes would.
	$(BIN)/pytest --collect-only -qq >/dev/null
	touch .venv/.installed $@

# Generated code refuses runtimes older than its generator, so this is the oldest that we support.
PACKAGES_proto := grpcio-tools==1.74.0
PACKAGES_ray := ray==2.61.0 numpy
PACKAGES_gloo := torch==2.13.0 numpy
PACKAGES_torchft := torch==2.13.0 numpy safetensors torchft==0.2.0 opentelemetry-sdk~=1.39.0 \
	opentelemetry-api~=1.39.0 opentelemetry-exporter-otlp-proto-http~=1.39.0
PACKAGES_hivemind := torch==2.13.0 numpy safetensors hivemind==1.1.12
PACKAGES_flower := flwr==1.42.0

.venv-%/.installed:
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install --quiet $(PACKAGES_$*)
	touch $@

PYTHON ?= python3
UV := .tools/bin/uv
BIN := .venv/bin

.PHONY: install demo test quick docs lint check-install benchmark h100

install: .venv/installed

demo: install
	rm -rf build/demo
	$(BIN)/fareadj example build/demo/airline --legs 6 --days 60 --history
	$(BIN)/fareadj calibrate $(addprefix build/demo/airline/,sales.csv availability.csv fares.csv) \
		--today 2027-03-01 --out build/demo/demand
	$(BIN)/fareadj optimize build/demo/demand $(addprefix build/demo/airline/,schedule.csv paths.csv fares.csv) \
		--today 2027-03-01 --out build/demo/results --report

test: install
	$(BIN)/pytest -q -n 2

# The paper's mathematics, the main job and its results.
quick: install
	$(BIN)/pytest -q -n 2 tests/test_architecture.py tests/frontier tests/optimizers/test_static_optimizers.py \
		tests/cli/test_command_line.py tests/io/test_meaning.py tests/workflows/test_reasons.py

docs: install
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check-install: install
	scripts/check_install.sh $(PYTHON)

benchmark: install
	$(UV) sync --quiet --frozen --group benchmark --python .tools/bin/python
	$(BIN)/python -m experiments.benchmark

h100: .tools/cuda/installed
	PYTHONPATH=.tools/cuda $(BIN)/python -m experiments.h100

# XLA's CUDA compiler, without the libraries that only a real GPU needs. It stays out of .venv.
.tools/cuda/installed: .venv/installed
	rm -rf .tools/cuda
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	$(UV) pip install --quiet --python $(BIN)/python --no-deps --target .tools/cuda \
		jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version "nvidia-cuda-nvcc-cu12>=12.9,<13"
	touch $@

# uv lives outside .venv, which it rebuilds from the lock file.
$(UV):
	$(PYTHON) -m venv .tools
	.tools/bin/python -m pip install --quiet "uv>=0.13,<0.14"

.venv/installed: pyproject.toml uv.lock | $(UV)
	$(UV) sync --quiet --locked --python .tools/bin/python
	touch $@

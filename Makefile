# Each target sets up .venv for itself. It needs Python 3.11 or later and a C compiler.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-oldest sweep lint regress benchmark

demo: $(VENV)/.run
	$(BIN)/rcgc scf examples/molecules/aspirin.xyz --basis def2-svp

# Hundreds of tests start a process, and where Python writes no bytecode each would compile ours.
test: $(VENV)/.dev
	$(BIN)/python -m compileall -q rcgc dialects passes backends
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 8

# The tests that lean on other packages, again on the oldest of each that pyproject.toml admits.
ON_THE_OLDEST = tests/adapters tests/formats tests/grid/test_kohn_sham.py \
	tests/backends/test_clusters.py tests/commands/test_scf_command.py tests/workbench/test_tools.py \
	tests/engine/test_faults.py::test_long_builds_show_progress_on_a_terminal
# These take long, and test our own loops more than the packages beneath them.
LONG_AND_OUR_OWN = cuda or degenerate or criteria or batches or tight_convergence or interrupted \
	or restart or stepping_aside or cannot_converge or TestScripts or result_is_exact \
	or threshold_of_forces or dry_run
# The newer releases beneath them announce plug-ins for pytest that the oldest do not have.
test-oldest: $(VENV)/.dev $(VENV)/oldest/.done
	OMP_NUM_THREADS=1 PYTHONPATH=$(abspath $(VENV))/oldest PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 \
		$(BIN)/pytest -p xdist -n auto --maxprocesses 8 -k 'not ($(LONG_AND_OUR_OWN))' $(ON_THE_OLDEST)

sweep: $(VENV)/.dev
	OMP_NUM_THREADS=1 HYPOTHESIS_PROFILE=sweep $(BIN)/pytest -n auto -m ''

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p rcgc
	$(BIN)/mypy tools examples

regress: $(VENV)/.extras
	$(BIN)/rcgc regress

benchmark: $(VENV)/.dev
	$(BIN)/python tools/benchmark.py

$(VENV)/.run: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.extras: $(VENV)/.run
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

$(VENV)/.dev: $(VENV)/.extras
	$(BIN)/python tools/install_pycuda.py
	touch $@

$(VENV)/oldest/.done: pyproject.toml | $(VENV)/.run
	rm -rf $(@D)
	$(BIN)/pip install --quiet --target $(@D) $$($(BIN)/python tools/oldest_requirements.py)
	touch $@

# make figures [SIZE=paper]   run the notebooks and export to figures/
# make test                   lint, types, tests (with the docs and the wheel), and the notebooks at quick size
# Both set up .venv first. PYTHON=/path/to/python chooses the interpreter for it.

SIZE ?= quick
RUN := .venv/bin/python
# The test workers have all cores. Idle BLAS threads would spin on them, and more processes only wait.
ONE_CORE := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 DNOPT_WORKERS=1
# Setup compiles nothing. Unless Python may keep its bytecode, each kernel and worker compiles its imports anew.
KEEP_BYTECODE := PYTHONDONTWRITEBYTECODE=
STAMP := .venv/installed
# What an installation depends on: the requirements, and the place that it points back to.
FINGERPRINT := { pwd -P; cat pyproject.toml; }
SUITABLE := -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null
CANDIDATES := $(if $(PYTHON),"$(PYTHON)",python3 python3.13 python3.12 python3.11 python3.14 python)

.PHONY: figures test setup
.NOTPARALLEL:

figures: setup
	$(RUN) -m dnopt reproduce --size "$(SIZE)"

# In this order the slow notebooks come first, and the workers end together.
test: setup
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(RUN) .venv/bin/lint-imports
	DNOPT_SIZE=quick DNOPT_FIGURES= $(ONE_CORE) $(KEEP_BYTECODE) $(RUN) -m pytest \
		-n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder --nbval-lax --nbval-current-env notebooks tests

# The stamp is written last, so an installation that failed is tried again.
setup:
	@set -e; \
	if ! $(RUN) $(SUITABLE); then \
		found=; \
		for python in $(CANDIDATES); do \
			if "$$python" $(SUITABLE); then found=$$python; break; fi; \
		done; \
		if [ -z "$$found" ]; then \
			echo "dnopt needs Python 3.11 or newer. Install it, or name it: make PYTHON=/path/to/python" >&2; \
			exit 1; \
		fi; \
		echo "Creating .venv with $$found"; \
		"$$found" -m venv --clear .venv || { rm -rf .venv; exit 1; }; \
	fi; \
	if ! $(FINGERPRINT) | cmp -s - $(STAMP); then \
		rm -f $(STAMP); \
		$(RUN) -m pip --version >/dev/null 2>&1 || $(RUN) -m ensurepip; \
		$(RUN) -m pip install --disable-pip-version-check --no-compile --editable '.[test]'; \
		$(FINGERPRINT) > $(STAMP); \
	fi

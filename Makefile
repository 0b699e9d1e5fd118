PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: run quick install test ui-test lint docs model filter_model benchmark services lowest

run: $(INSTALLED)  ## The paper's experiments at full size
	$(BIN)/pointmass reproduce

quick: $(INSTALLED)  ## The same, small
	$(BIN)/pointmass reproduce --quick

install: $(INSTALLED)

test: $(INSTALLED)
	$(BIN)/pytest -q -n 2 --dist worksteal

ui-test: $(INSTALLED)  ## MLflow's saved views in headless Chromium, which must be on the PATH with chromedriver
	$(BIN)/pip install $(PIP_FLAGS) -c constraints.txt -e '.[ui-test]'
	$(BIN)/pytest -q tests/ui/check_views.py

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python tests/lint_docstrings.py

docs: $(INSTALLED)  ## The manual as a site, in build/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs

model: $(INSTALLED)  ## Rebuild the model behind rule="auto"
	folder=outputs/auto-$$(date +%Y%m%d-%H%M%S) && \
	$(BIN)/pointmass train experiment=auto hydra.run.dir=$$folder && \
	cp $$folder/model.npz src/pointmass/learned/auto.npz

filter_model: $(INSTALLED)  ## Rebuild the model behind rule="auto" on fixed nodes
	folder=outputs/auto-filter-$$(date +%Y%m%d-%H%M%S) && \
	$(BIN)/pointmass train experiment=auto_filter hydra.run.dir=$$folder && \
	cp $$folder/model.npz src/pointmass/learned/auto_filter.npz

benchmark: $(INSTALLED) .venv-particles/installed .venv-pydpf/installed  ## Speed and accuracy beside the peers
	$(BIN)/pointmass compile
	$(BIN)/python -m benchmarks

services: $(INSTALLED)  ## Try a tracking server, PostgreSQL and submitit on loopback
	bash tests/services.sh

lowest:  ## The tests, with each dependency at the lowest version that pyproject.toml allows
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) tests/lowest.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/pip install $(PIP_FLAGS) -c .venv-lowest/constraints.txt -e '.[test]'
	.venv-lowest/bin/pytest -q -n 2 --dist worksteal

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install $(PIP_FLAGS) -c constraints.txt -e '.[dev]'
	touch $@

# particles needs NumPy 1, so it has an environment of its own.
.venv-particles/installed:
	$(PYTHON) -m venv .venv-particles
	.venv-particles/bin/pip install particles==0.4
	touch $@

# pydpf needs Python 3.12 or later.
.venv-pydpf/installed:
	$(PYTHON) -m venv .venv-pydpf
	.venv-pydpf/bin/pip install pydpf==1.2.3
	touch $@

# To try another Python or Qt binding:  make test PYTHON=python3.13 QT=pyside6 VENV=.venv-other
PYTHON ?= python3
QT ?= pyqt6
VENV ?= .venv

BIN := $(abspath $(VENV))/bin
INSTALL := "$(BIN)/uv" pip install --quiet --compile-bytecode --python "$(BIN)/python"
# Tests and pictures get a screen of their own, so that no window takes the user's.
SCREEN := $(if $(filter Linux,$(shell uname)),xvfb-run -a -s "-screen 0 1920x1200x24")

.PHONY: demo test lint pytest wheel bench docs pictures system-libraries

demo: $(VENV)/user.stamp
	@if [ -n "$$DISPLAY$$WAYLAND_DISPLAY" ]; then sh scripts/system-libraries.sh || true; fi
	"$(BIN)/microprep" demo --out demo --overwrite

test: lint pytest wheel

lint: $(VENV)/developer.stamp
	"$(BIN)/ruff" check
	"$(BIN)/ruff" format --check
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"
	"$(BIN)/npe2" validate napari.yaml

pytest: $(VENV)/developer.stamp system-libraries
	$(SCREEN) "$(BIN)/pytest" --numprocesses 2 --dist loadfile

wheel: $(VENV)/developer.stamp system-libraries
	$(SCREEN) sh scripts/check-wheel.sh "$(BIN)" $(QT)

bench: $(VENV)/developer.stamp system-libraries
	@"$(BIN)/python" -m compileall -q src  # as pip does on installing
	@$(SCREEN) "$(BIN)/python" -m benchmarks $(TOPICS)

docs: $(VENV)/developer.stamp
	"$(BIN)/python" -m docs.make_reference
	"$(BIN)/mkdocs" build --quiet

pictures: $(VENV)/developer.stamp system-libraries
	$(SCREEN) "$(BIN)/python" -m docs.pictures $(TOPICS)

system-libraries:
	@sh scripts/system-libraries.sh

$(VENV)/bin/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"Python 3.11 or later is needed: name one, as in make demo PYTHON=python3.12")'
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || sh scripts/system-libraries.sh python3-venv
	$(PYTHON) -m venv $(VENV)
	"$(BIN)/python" -m pip install --quiet uv

$(VENV)/user.stamp: $(VENV)/bin/uv pyproject.toml napari.yaml
	$(INSTALL) --editable . "napari[$(QT)]"
	@touch $@

$(VENV)/developer.stamp: $(VENV)/user.stamp
	$(INSTALL) --editable ".[formats]" --group dev
	@touch $@

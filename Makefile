PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# The demo makes do with a small environment of its own, unless the whole one is there.
DEMO_ENV := $(if $(wildcard $(READY)),.venv,build/venv)
# Each simulated boot imports the firmware afresh, which is slow without cached bytecode.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-chip lint image emulator bench bench-host flash

demo: $(DEMO_ENV)/.ready
	@mkdir -p build
	$(DEMO_ENV)/bin/trundle sim examples/figure_eight.py --plot build/demo.png

test: $(READY)
	$(BIN)/pytest -n auto -m "not chip and not slow"

test-slow: $(READY)
	$(BIN)/pytest -n auto -m "slow and not chip"

test-chip: emulator .venv/mpy-cross-1.25
	$(BIN)/pytest -n auto -m chip

lint: $(READY) .venv/stubs/rp2 .venv/stubs/esp32
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy tools examples --exclude /on_chip/
	for port in rp2 esp32; do \
		MYPYPATH=.venv/stubs/$$port $(BIN)/mypy --cache-dir .mypy_cache/$$port \
			--config-file firmware/mypy.ini --custom-typeshed-dir .venv/stubs/$$port \
			firmware tools/bench/on_chip tools/trundle_tools/selftest/on_chip || exit 1; \
	done

image: $(READY)
	$(BIN)/python -m emulator.image

# Optional: without a C compiler the chip runs the same, only slower.
emulator: $(READY)
	-$(BIN)/python -m emulator.tuned

bench: emulator
	$(BIN)/python -m bench $(if $(XRPLIB),--xrplib "$(XRPLIB)") $(if $(HINCH),--hinch "$(HINCH)")
	$(BIN)/python -m bench.telemetry_cost

bench-host: $(READY)
	for name in simulator drift planning margins control physics bumps disturbances goto_convergence contest programs logs; do \
		$(BIN)/python -m bench.$$name || exit 1; done

flash: $(READY)
	$(BIN)/trundle flash $(if $(BOARD),--board "$(BOARD)") $(if $(PORT),--port "$(PORT)")

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[dev]"
	@touch $@

build/venv/.ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check --no-compile \
		charset-normalizer matplotlib platformdirs rich typer
	$(@D)/bin/pip install --quiet --disable-pip-version-check --no-deps --editable .
	@touch $@

# The two ports' stubs have the same module names, so each gets its own directory.
.venv/stubs/%: | $(READY)
	$(BIN)/pip install --quiet --disable-pip-version-check --target $@ "micropython-$*-stubs==1.26.*"

# A test shows that this compiler's wrong Xtensa code is caught.
.venv/mpy-cross-1.25: | $(READY)
	-$(BIN)/pip install --quiet --disable-pip-version-check --target $@ "mpy-cross==1.25.*"

"""Runs the checks of maths_checks.py on each platform that the maths modules support."""

from pathlib import Path

import pytest

import maths_checks
from emulator.installed import read_raw_sources
from emulator.pico import Pico
from micropython32 import run_on_micropython

SOURCE = Path(maths_checks.__file__).read_text("utf-8")
DOUBLE_ERROR, SINGLE_ERROR = 1e-11, 1e-5


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("name", maths_checks.CHECK_NAMES)
def test_check_passes_on_cpython(name):
    getattr(maths_checks, name)(1000, DOUBLE_ERROR)


@pytest.mark.slow
def test_checks_pass_on_32_bit_micropython():
    # That build crashes here with automatic garbage collection, so collect only between rounds.
    driver_source = f"""
import gc
gc.disable()
for name in CHECK_NAMES:
    for PortableRandom.seed in range(1, 21):
        gc.collect()
        globals()[name](5, {DOUBLE_ERROR})
    print(name)
"""
    assert run_on_micropython(SOURCE + driver_source).split() == maths_checks.CHECK_NAMES


@pytest.mark.chip
def test_checks_pass_in_single_precision_on_the_emulated_chip(pico_image):
    pico = Pico(pico_image, read_raw_sources() | {"maths_checks.py": SOURCE.encode()})
    pico.wait_for_prompt()
    assert pico.type_line("import maths_checks; 1 + 1e-8 == 1", timeout_s=20) == "True"
    for name in maths_checks.CHECK_NAMES:
        round_count = 12 if "edge" in name or "plans" in name else 2
        assert pico.type_line(f"maths_checks.{name}({round_count}, {SINGLE_ERROR})", timeout_s=20) == ""

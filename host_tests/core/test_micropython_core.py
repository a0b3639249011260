import inspect
import json
import math

import pytest

import core_workload
from driving import make_board_config
from micropython32 import run_on_micropython
from trundle.core import faults


def build_extreme_config(count_mm, top_speed_mm_s, time_constant_s, track_mm, rate_hz, accel_mm_s2):
    motor = {"top_speed_mm_s": top_speed_mm_s, "time_constant_s": time_constant_s}
    return make_board_config(
        geometry={"counts_per_motor_turn": 60 * math.pi / count_mm, "gear_ratio": 1, "track_mm": track_mm},
        left=motor,
        right=motor,
        control={"rate_hz": rate_hz, "accel_mm_s2": accel_mm_s2, "max_speed_mm_s": 4000},
    )


ROBOTS = {
    "xrp": make_board_config(),
    "high resolution and fast": build_extreme_config(0.00201, 5000, 0.005, 30, 50, 10000),
    "fast and heavy": build_extreme_config(0.2501, 4000, 1, 1500, 50, 10000),
    "low resolution and slow": build_extreme_config(1.99, 20, 1, 30, 2000, 20),
    "low resolution and fast": build_extreme_config(1.99, 5000, 0.2, 30, 200, 10000),
}
HEAP_LOCKS = "micropython.heap_lock, micropython.heap_unlock"


def evaluate_on_micropython(call):
    source = inspect.getsource(core_workload)
    return run_on_micropython(f"{source}\nimport json, micropython\nprint({call})")


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("name", ROBOTS)
def test_the_core_is_bit_identical_with_the_heap_locked(name):
    expected = core_workload.run_workload(ROBOTS[name], int, int)
    config_json = json.dumps(ROBOTS[name])
    assert evaluate_on_micropython(f"run_workload(json.loads({config_json!r}), {HEAP_LOCKS})") == f"{expected}\n"
    assert name != "xrp" or {faults.TIMEOUT, faults.STALL, faults.REVERSED} <= set(expected[1])


@pytest.mark.slow
@pytest.mark.parametrize("name", ROBOTS)
def test_heading_control_is_bit_identical_with_the_heap_locked(name):
    expected = core_workload.run_gyro_workload(ROBOTS[name], int, int)
    config_json = json.dumps(ROBOTS[name])
    assert evaluate_on_micropython(f"run_gyro_workload(json.loads({config_json!r}), {HEAP_LOCKS})") == f"{expected}\n"
    assert name != "xrp" or expected[1] == [1, 1, 1]


@pytest.mark.slow
def test_counters_wrap_with_the_heap_locked():
    assert (
        evaluate_on_micropython(f"run_quadrature_workload({HEAP_LOCKS})")
        == f"{core_workload.run_quadrature_workload(int, int)}\n"
    )


@pytest.mark.slow
def test_the_heap_lock_detects_a_big_integer_allocation():
    with pytest.raises(AssertionError, match="MemoryError"):
        run_on_micropython("import micropython\nx = 1 << 29\nmicropython.heap_lock()\nx += x")

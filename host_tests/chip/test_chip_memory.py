"""The memory workload, on the boards with the smallest heaps."""

import pytest

from bench.memory_benchmark import boot_xrp, measure_free_bytes, measure_memory, run_memory_workload
from emulator.installed import boot_robot, evaluate_expression, execute_statement, read_raw_sources
from trundle_tools.boards import load_board

pytestmark = pytest.mark.chip
KB = 1024


def test_the_workload_meets_the_memory_limits_on_a_pico_w(pico_w_image):
    results = measure_memory(pico_w_image, "w", compiled=True)
    assert results["w_free_bytes"] >= 47 * KB
    assert results["w_contiguous_bytes"] >= 16 * KB
    assert results["w_ready_s"] <= 3


def test_repl_lines_allocated_among_garbage_do_not_fragment_the_heap(xrp_image):
    pico, _ = boot_xrp(xrp_image, compiled=True)
    before = measure_free_bytes(pico)[1]
    for count in (450, 400, 350):
        execute_statement(pico, f"x = sum(i / 3 for i in range({count}))  # {'long ' * 40}")
    assert measure_free_bytes(pico)[1] >= before - 4 * KB


@pytest.mark.parametrize(("fixture", "compiled"), [("pico_w_image", False), ("xrp_image", True)])
def test_the_workload_finishes_from_source_and_on_the_xrps_image(request, fixture, compiled):
    pico, rig = boot_xrp(request.getfixturevalue(fixture), compiled)
    run_memory_workload(pico, rig)
    assert evaluate_expression(pico, "robot.status()['calibrated']") == ("geometry", "left", "right")


def test_the_workload_finishes_after_mip_on_a_plain_pico(pico_image):
    pico, rig = boot_robot(pico_image, load_board("xrp-beta"), read_raw_sources(), compiled=False)
    rig.throttle_decoders()
    run_memory_workload(pico, rig)
    assert evaluate_expression(pico, "robot.status()['calibrated']") == ("geometry", "left", "right")


def test_nothing_loads_in_a_move_and_a_full_heap_stops_it(pico_w_image):
    pico, rig = boot_xrp(pico_w_image, compiled=True)
    execute_statement(pico, "import sys; before = len(sys.modules); robot.straight(900, wait=False)")
    for call in ("status()", "uncertainty()", "record(1)", "goto(950, 0, wait=False)"):
        start_s = pico.time_s
        execute_statement(pico, f"_ = robot.{call}")
        assert pico.time_s - start_s < 0.06, call  # typing, and at most one collection
    assert evaluate_expression(pico, "len(sys.modules) - before") == 0 and rig.is_powered()

    fill = "try:\\n while 1: buffers.append(bytes(400))\\nexcept MemoryError: del buffers[:16]"
    execute_statement(pico, f"buffers = []; exec('{fill}')")
    assert "out of memory, so the motors are off" in pico.type_line("robot.tune()")
    assert not rig.is_powered()
    execute_statement(pico, "del buffers")
    assert pico.type_line("robot.check()", 30).endswith("True")

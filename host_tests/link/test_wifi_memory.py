"""The radio's memory on a simulated ESP32, whose Python heap grows into the system heap."""

import sys

import pytest

import trundle
from esp32_boards import make_esp32_config
from trundle.link.wifi_protocol import PORT
from trundle_tools.sim.simulation import Simulation
from wifi_user import WifiClient, set_up_wifi

PACKET_BUFFER_BYTES = 1696


@pytest.fixture
def sim():
    with Simulation(make_esp32_config("esp32s3")) as simulation:
        yield simulation


def assert_twelve_packets_fit(heap):
    for _ in range(12):
        heap.allocate_block(PACKET_BUFFER_BYTES)


@pytest.mark.parametrize("chip", ["esp32", "esp32c3", "esp32s3"])
def test_without_psram_the_robot_drives_and_reports_why_it_has_no_link(chip, capsys):
    with Simulation(make_esp32_config(chip)) as sim:
        set_up_wifi(sim, psram_bytes=0)
        output = capsys.readouterr().out
        assert "no Wi-Fi link" in output and "PSRAM" in output and "trundle wifi --off" in output
        assert not sim.network.accept_queues and not sim.network.joined
        assert "trundle.link.wifi_console" not in sys.modules
        sim.robot.straight(100)
        assert sim.world.x_mm == pytest.approx(100, abs=2)
        assert (sim.files / "wifi.json").exists()


def test_the_link_carries_output_after_a_program_has_filled_the_heap(sim):
    set_up_wifi(sim)
    client = WifiClient(sim)
    sim.network.system_heap.fill_python_heap()
    sim.write_console(b"MemoryError")
    sim.run(0.5)
    assert client.output.endswith(b"MemoryError")


def test_the_buffers_are_reserved_before_the_robot_starts(sim):
    set_up_wifi(sim)
    sim.soft_reset(run_main=False)
    sim.network.system_heap.fill_python_heap()
    assert_twelve_packets_fit(sim.network.system_heap)


def test_the_machine_code_that_loads_at_start_does_not_reduce_the_reserve(sim, monkeypatch):
    set_up_wifi(sim)
    sim.soft_reset(run_main=False)
    heap, runtime_class = sim.network.system_heap, sys.modules["trundle.hal.runtime"].Runtime
    start_runtime = runtime_class.start_timer

    def allocate_code_and_start(*arguments):
        for _ in range(60):
            heap.allocate_block(600)
        start_runtime(*arguments)

    monkeypatch.setattr(runtime_class, "start_timer", allocate_code_and_start)
    trundle.start()
    heap.fill_python_heap()
    assert_twelve_packets_fit(heap)


def test_a_failed_start_releases_the_reserve(sim):
    set_up_wifi(sim)
    sim.soft_reset(run_main=False)
    with pytest.raises(trundle.ConfigError):
        trundle.start({})
    sim.network.system_heap.fill_python_heap()
    assert_twelve_packets_fit(sim.network.system_heap)


def test_the_robot_starts_with_a_warning_if_no_socket_is_free(sim, capsys):
    set_up_wifi(sim)
    sim.soft_reset(run_main=False)
    for _ in range(6):
        sim.network.create_connection(PORT)
    assert trundle.start() and "could not reserve" in capsys.readouterr().out

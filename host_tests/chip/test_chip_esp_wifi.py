"""The radio's memory on an ESP32, a C3 and an S3, in Espressif's QEMU.

The Wi-Fi driver's initialisation and lwIP are real, and allocate from the real system heap. QEMU
has no radio, so the calls that would start it do nothing.
"""

import contextlib

import pytest
from esp_qemu import boot_esp, make_config, run_workload

from emulator.esp import CHIPS, PROMPT
from emulator.installed import evaluate_expression, execute_statement
from emulator.wifi_terminal import build_wifi_files
from trundle_tools.device.bundle import build_bundle
from trundle_tools.sim.system_heap import INTERNAL_BYTES

pytestmark = pytest.mark.chip
PACKET_COUNT = 12
MALLOC_CAP_DEFAULT = 1 << 12
# The sizes of 36 datagrams, the modules that `tune()` loads, and (estimated) starting the radio,
# joining a network and mDNS.
RESERVE_BYTES, TOOLS_BYTES, JOIN_BYTES = 36 * 1964, 30 * 1024, 12 * 1024
RADIO_STUB = b"""\
import network, sys

class Radio:
    STA_IF = PM_NONE = 0
    is_initialized = False

    def WLAN(self, interface):
        network.WLAN(interface)
        self.is_initialized = True
        return self

    def ignore_call(self, *arguments, **keywords):
        pass

    hostname = active = config = isconnected = disconnect = connect = ignore_call

radio = sys.modules["network"] = Radio()
"""
PROGRAMS = b"""\
import socket

def count_packets_with_full_heap():
    # Each datagram is as large as a radio buffer. A socket queues six.
    packet, addresses = bytes(1600), [("127.0.0.1", 9000), ("127.0.0.1", 9001)]
    sockets = [socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in addresses]
    for receiver, address in zip(sockets, addresses):
        receiver.bind(address)
    chain, size, count = None, 1 << 16, 0
    while size:
        try:
            chain = chain, bytes(size)
        except MemoryError:
            size >>= 1
    try:
        while count < 12:
            sockets[0].sendto(packet, addresses[count & 1])
            count += 1
    except Exception:  # a tuple of classes would need the heap
        pass
    chain = None
    return count
"""


def boot_with_link(chip, directory, psram_mb=0):
    """Boot with the files that `trundle wifi` writes, and a main.py that starts Trundle."""
    files = build_bundle(make_config(chip)) | build_wifi_files()
    files["boot.py"] = b"from radio_stub import radio\n" + files["boot.py"]
    files |= {"radio_stub.py": RADIO_STUB, "programs.py": PROGRAMS}
    return contextlib.closing(boot_esp(chip, files, directory, psram_mb))


@pytest.mark.parametrize("chip", CHIPS)
def test_without_psram_the_link_does_not_start_and_the_robot_does(chip, tmp_path):
    with boot_with_link(chip, tmp_path) as esp:
        output = esp.read_until(PROMPT)
        assert "no Wi-Fi link" in output and "PSRAM" in output
        assert not evaluate_expression(esp, "radio.is_initialized")
        assert "never given a count" in esp.type_line("robot.straight(200)")
        assert "wifi.json" in evaluate_expression(esp, "__import__('os').listdir()")
        assert evaluate_expression(esp, "[name for name in __import__('sys').modules if 'wifi' in name]") == []


def test_with_psram_a_full_python_heap_leaves_the_radio_its_buffers(tmp_path):
    with boot_with_link("esp32s3", tmp_path, psram_mb=2) as esp:
        assert "Wi-Fi" not in esp.read_until(PROMPT)
        assert evaluate_expression(esp, "radio.is_initialized and bool(trundle.link.wifi.link)")
        run_workload(esp)
        execute_statement(esp, "from programs import *")
        assert evaluate_expression(esp, "count_packets_with_full_heap()") == PACKET_COUNT

        esp.send_bytes(b"\x04")
        assert "rst:" not in esp.read_until(PROMPT)
        execute_statement(esp, "from programs import *")
        assert evaluate_expression(esp, "count_packets_with_full_heap()") == PACKET_COUNT


def test_the_buffers_are_reserved_in_a_program_that_never_starts_the_robot(tmp_path):
    with boot_with_link("esp32s3", tmp_path, psram_mb=2) as esp:
        esp.read_until(PROMPT)
        execute_statement(esp, "__import__('os').remove('main.py')")
        esp.send_bytes(b"\x04")
        esp.read_until(PROMPT)
        execute_statement(esp, "from programs import *")
        assert evaluate_expression(esp, "count_packets_with_full_heap()") == PACKET_COUNT


def measure_free_bytes(esp):
    """Return free bytes in the Python and system heaps.

    `gc.mem_free()` includes the largest free system block, so that is subtracted.
    """
    execute_statement(esp, "import esp32, gc; _ = gc.collect()")
    reported, regions = evaluate_expression(esp, f"(gc.mem_free(), esp32.idf_heap_info({MALLOC_CAP_DEFAULT}))")
    return reported - max(region[2] for region in regions), sum(region[1] for region in regions)


@pytest.mark.parametrize("chip", CHIPS)
def test_without_psram_the_radio_and_its_reserve_would_leave_too_little(chip, tmp_path):
    """Prints the results for docs/performance.md. If it fails, `wifi_capacity` is too strict."""
    files = build_bundle(make_config(chip))
    with contextlib.closing(boot_esp(chip, files, tmp_path)) as esp:
        esp.read_until(PROMPT)
        without_radio = measure_free_bytes(esp)
        regions = evaluate_expression(esp, "esp32.idf_heap_info(esp32.HEAP_DATA)")
        execute_statement(esp, "__import__('os').remove('main.py')")
        esp.send_bytes(b"\x04")
        esp.read_until(PROMPT)
        execute_statement(esp, "import network, trundle.link.wifi; _ = network.WLAN(); _ = trundle.start()")
        with_radio = measure_free_bytes(esp)
    total_bytes = sum(region[0] for region in regions)
    print(f"\n{chip}: {total_bytes=}, free (Python, system) {without_radio=}, {with_radio=}")
    assert total_bytes == pytest.approx(INTERNAL_BYTES[chip], rel=0.05)
    assert sum(with_radio) < RESERVE_BYTES + TOOLS_BYTES + JOIN_BYTES

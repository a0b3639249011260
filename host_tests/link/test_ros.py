import importlib
import math
import random
import signal
import subprocess
import sys
import time
from decimal import Decimal

import pytest
import serial

from driving import is_powered, measure_power_off_s, sample_each_step
from esp32_boards import make_esp32_config
from terminal_user import TRUNDLE
from trundle.link.ros_text import CountFormatter, Request
from trundle_tools.sim.simulation import Simulation

INVALID = b"Invalid Command\r\n"
NOT_LINE_ENDS = [byte for byte in range(256) if byte not in b"\r\n"]


@pytest.fixture
def send_request(robot):
    return importlib.import_module("trundle.link.ros").Bridge(robot._drivetrain, robot._velocity, 57600).receive_bytes


def generate_invalid_request(rng):
    """An invalid request line, which usually starts like a valid request."""
    start = rng.choice([b"", b"m ", b"o 200 ", b"m 9 9", b"e", b"u1:2:"])
    noise = bytes(rng.choices(NOT_LINE_ENDS, k=rng.randrange(90)))
    return start + noise + bytes([rng.choice(b"\x00\xff_.x\t")]) + b"\r"


def test_replies_are_byte_exact(sim, send_request):
    assert send_request(b"e\rb\rr\ru 20:12:0:50\r") == b"0 0\r\n57600\r\nOK\r\nOK\r\n"
    assert send_request(b"m 1") == b"" and send_request(b"0 -5\r\n") == b"OK\r\n"
    sim.run(1.5)
    left, right = map(int, send_request(b"e\r").split())
    assert (left, right) == sim.robot.status()["counts"]
    sim.run(0.4)
    assert [int(count) for count in send_request(b"e\r").split()] == pytest.approx([left + 120, right - 60], abs=2)
    assert send_request(b"r\re\r") == b"OK\r\n0 0\r\n" and sim.robot.pose() != (0, 0, 0)


@pytest.mark.parametrize(
    "request_",
    [
        b"",
        b" ",
        b"x",
        b"m",
        b"m 1",
        b"m 1 2 3",
        b"m 1.5.2 2",
        b"m 1. 2",
        b"m . 2",
        b"m 1e 2",
        b"m 1e9 2",
        b"m nan 2",
        b"m 1,5 2",
        b"m 1-2",
        b"o 255.1 0",
        b"m 1_0 2",
        b"m - 2",
        b"M 1 2",
        b"m1 2",
        b"o 256 0",
        b"e 1",
        b"up",
        b"m 1 2" + b" " * 100,
        b"m 1 " + b"9" * 30,
    ],
)
def test_a_malformed_request_is_rejected(sim, send_request, request_):
    assert send_request(request_ + b"\r") == INVALID
    assert measure_power_off_s(sim, 0.1) < 0.01 and send_request(b"e\r") == b"0 0\r\n"


@pytest.mark.parametrize("line_end", [b"\r", b"\n", b"\r\n", b"\n\r"])
def test_each_line_end_gets_one_reply(send_request, line_end):
    requests = line_end.join([b"e", b"m 0 0", b"x", b"b", b""])
    replies = b"0 0\r\nOK\r\n" + INVALID + b"57600\r\n"
    assert send_request(requests) == b"".join(send_request(bytes([byte])) for byte in requests) == replies


@pytest.mark.parametrize("gains", [b" 20:12:0.5:50", b" 1:2:3", b"", b" " + b"0.1234567890123:" * 9])
def test_any_gains_are_ok(send_request, gains):
    assert send_request(b"u" + gains + b"\r") == b"OK\r\n"


@pytest.mark.parametrize("stop", [b"m 0.0 0.0", b"m -0.0 +.0", b"m 6.1e-17 -1E-05", b"o 0.0 0.0"])
def test_a_stop_written_with_decimals_stops(sim, send_request, stop):
    send_request(b"m 10 10\r")
    sim.run(0.5)
    assert send_request(stop + b"\r") == b"OK\r\n" and measure_power_off_s(sim, 1.5) < 1


def test_decimals_give_speeds_between_whole_counts(sim, send_request):
    send_request(b"m 2.5 -0.45e1\r")
    sim.run(0.8)
    send_request(b"r\r")
    sim.run(1)
    assert [int(count) for count in send_request(b"e\r").split()] == pytest.approx([75, -135], abs=2)


def test_number_parsing_and_formatting_match_python():
    rng, request, formatter = random.Random(5), Request(), CountFormatter()
    for _ in range(500):
        value = rng.uniform(-1, 1) * 10 ** rng.uniform(-6, 8.9)
        text = rng.choice(["{}", "{:+.0f}", "{:.2f}", "{:e}", "{:G}"]).format(value)
        assert [request.add_byte(byte) for byte in text.encode() + b"\r"][-1]
        assert request.read_thousandths() == int(Decimal(text) * 1000), text
        left, right = int(value * 1000), rng.randrange(-2, 3)
        assert formatter.format_counts(left, right) == b"%d %d\r\n" % (left, right)


class Host:
    """A stream with only `any`, `read` and `write`, that sends `e` and `m` requests at 30 Hz."""

    def __init__(self, world, seconds):
        self.world, self.seconds, self.frame = world, seconds, 0
        self.unread, self.replies = b"", []

    def any(self):
        if self.world.time_s > self.seconds:
            raise KeyboardInterrupt
        if self.frame < 30 * self.world.time_s:
            self.frame += 1
            speeds = 110 * math.sin(self.frame / 70), 110 * math.sin(self.frame / 50)
            self.unread += b"e\rm %d %d\r" % speeds
        return len(self.unread)

    def read(self, size):
        data, self.unread = self.unread[:size], self.unread[size:]
        return data

    def write(self, data):
        self.replies += bytes(data).splitlines()


class UartHost(Host):
    def readinto(self, buffer):
        buffer[:] = self.read(len(buffer))
        return len(buffer)


@pytest.mark.parametrize(
    ("host_class", "seconds"), [(Host, 1), (UartHost, 2), pytest.param(UartHost, 60, marks=pytest.mark.slow)]
)
def test_serving_on_a_c3_counts_exactly(host_class, seconds):
    with Simulation(make_esp32_config("esp32c3")) as sim:
        world, host = sim.world, host_class(sim.world, seconds)
        with pytest.raises(KeyboardInterrupt):
            sim.robot.serve(host)
        assert len(host.replies) == 2 * host.frame and set(host.replies[1::2]) == {b"OK"}
        last_counts = [int(count) for count in host.replies[-2].split()]
        assert last_counts == pytest.approx([world.left.count, -world.right.count], abs=140)
        sim.run(1)
        status = sim.robot.status()
        assert status["last_fault"] is None and abs(last_counts[1]) > 500
        assert status["counts"] == (world.left.count, -world.right.count)


def test_invalid_requests_never_power_a_motor(sim, send_request, world):
    rng, power_samples = random.Random(3), sample_each_step(sim, lambda: is_powered(world))
    for _ in range(1000):
        assert send_request(generate_invalid_request(rng)) == INVALID
        sim.run(0.005)
    assert not any(power_samples)


@pytest.mark.parametrize("request_", [b"m 10 10\r", b"o 128 -255\r"])
def test_the_motors_stop_two_seconds_after_the_last_command(sim, send_request, world, request_):
    send_request(request_)
    power_samples = sample_each_step(sim, lambda: is_powered(world) and world.time_s)
    for _ in range(90):
        send_request(b"e\r")
        sim.run(1 / 30)
    assert max(power_samples) == pytest.approx(2, abs=0.011)


def test_a_raw_duty_request_sets_the_motor_duties(sim, send_request, world):
    send_request(b"o 51 -255\r")
    sim.run(0.01)
    assert (world.left.duty, world.right.duty) == pytest.approx((0.2, -1))


def test_after_a_fault_the_motors_wait_for_a_stop(sim, send_request, world, capsys):
    world.left.encoder_reversed = True
    power_samples = sample_each_step(sim, lambda: is_powered(world) and world.time_s)
    for _ in range(120):
        assert send_request(b"m 10 10\r") == b"OK\r\n"
        sim.run(1 / 30)
    assert max(power_samples) < 0.5 and capsys.readouterr() == ("", "")
    world.left.encoder_reversed = False
    send_request(b"m 0 0\rm 10 10\r")
    sim.run(0.2)
    assert is_powered(world)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pseudo-terminals")
@pytest.mark.slow
def test_a_pyserial_client_is_served_at_thirty_hertz():
    rng = random.Random(4)
    with subprocess.Popen([*TRUNDLE, "sim", "--serial"], stdout=subprocess.PIPE, text=True) as server:
        try:
            with serial.Serial(server.stdout.readline().strip(), 57600, timeout=5) as port:

                def send_request(request):
                    port.write(request)
                    return port.readline()

                assert [send_request(generate_invalid_request(rng)) for _ in range(30)] == [INVALID] * 30
                time.sleep(0.2)
                assert send_request(b"e\r") == b"0 0\r\n"
                start_s = time.monotonic()
                for frame in range(300):
                    time.sleep(max(0, start_s + frame / 30 - time.monotonic()))
                    assert (
                        send_request(b"m 10 -5\r") == b"OK\r\n"
                        and send_request(generate_invalid_request(rng)) == INVALID
                    )
                    reply = send_request(b"e\r")
                    left, right = map(int, reply.split())
                    assert reply == b"%d %d\r\n" % (left, right)
                frames = 30 * (time.monotonic() - start_s)
                assert (left, right) == pytest.approx((10 * frames, -5 * frames), rel=0.1)
                assert port.in_waiting == 0
        finally:
            server.send_signal(signal.SIGINT)
        assert server.wait(10) == 0

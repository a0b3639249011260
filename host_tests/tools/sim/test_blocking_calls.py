"""Calls that block soft callbacks on a board block them for as long in the simulator."""

import builtins
import sys
import threading
import time
from itertools import pairwise

import pytest

from driving import run_trundle, sample_each_step, start_simulation

RP2, ESP32 = "pico-l298n", "esp32-tb6612"
TRIGGER, ECHO = SDA, SCL = 16, 17  # unused on both boards
on_both_ports = pytest.mark.parametrize("trundle_board", [RP2, ESP32])
on_an_esp32 = pytest.mark.parametrize("trundle_board", [ESP32])
with_gyro = pytest.mark.parametrize("trundle_board", ["xrp-beta"])
FRAME = [b"\x40", bytes(1024)]


@pytest.fixture
def trundle_board():
    return RP2


@pytest.fixture
def machine(sim):
    import machine

    return machine


def measure_blocking(sim, call):
    """Return the result of `call` and the longest interval in ms between soft Timer callbacks."""
    from machine import Timer

    times_us, timer = [], Timer(-1 if sim.chip.is_rp2 else 1)
    timer.init(period=1, callback=lambda _: times_us.append(sim.chip.now_us))
    sim.run(0.002)
    result = call()
    sim.run(0.002)
    timer.deinit()
    return result, max(later_us - earlier_us for earlier_us, later_us in pairwise(times_us)) / 1000


def approx_ms(duration_ms):
    return pytest.approx(duration_ms, abs=0.2)


def add_wall_ahead(world, range_mm):
    x_mm = range_mm + world.track_mm / 2
    world.add_wall(x_mm, -100, x_mm, 100)


def send_trigger_pulse(machine, width_us=10, pin=TRIGGER):
    pin = machine.Pin(pin, machine.Pin.OUT, value=0)
    pin.on()
    time.sleep_us(width_us)
    pin.off()


def measure_echo_us(machine, *timeout_us, width_us=10):
    echo = machine.Pin(ECHO, machine.Pin.IN)
    send_trigger_pulse(machine, width_us)
    return machine.time_pulse_us(echo, 1, *timeout_us)


@on_both_ports
@pytest.mark.parametrize(
    ("range_mm", "timeout_us", "result", "expected_ms"),
    [
        (1000, (), 5831, 6.3),
        (3990, (), 23265, 23.7),
        (4010, (), 38000, 38.5),
        (4010, (30_000,), -1, 30.5),
        (1000, (400,), -2, 1),
    ],
)
def test_a_sonar_is_attached_automatically_and_time_pulse_us_blocks(
    sim, machine, range_mm, timeout_us, result, expected_ms
):
    add_wall_ahead(sim.world, range_mm)
    assert measure_blocking(sim, lambda: measure_echo_us(machine, *timeout_us)) == (result, approx_ms(expected_ms))


def test_a_pin_with_no_sensor_blocks_until_the_timeout(sim, machine):
    assert measure_blocking(sim, lambda: machine.time_pulse_us(ECHO, 1)) == (-2, approx_ms(1000))
    assert measure_blocking(sim, lambda: machine.time_pulse_us(ECHO, 0, 5000)) == (-1, approx_ms(5))


def test_a_short_trigger_gets_no_echo_and_one_warning(machine, capsys):
    assert [measure_echo_us(machine, 5000, width_us=9) for _ in range(2)] == [-2, -2]
    assert capsys.readouterr().err.count("ignored a pulse of 9 us on pin 16") == 1


def test_non_trigger_pulses_do_not_attach_a_sonar(sim, machine):
    send_trigger_pulse(machine, pin=sim.config["left"]["in1"])
    assert machine.time_pulse_us(ECHO, 1, 5000) == -2
    send_trigger_pulse(machine, width_us=100_000)  # an LED blink, too long for a trigger pulse
    assert machine.time_pulse_us(ECHO, 1, 5000) == -2
    send_trigger_pulse(machine)
    assert machine.Pin(ECHO).value() == 0  # a single read, as of a button
    time.sleep_ms(2)
    assert machine.time_pulse_us(ECHO, 1, 5000) == -2


def test_a_trigger_during_an_echo_is_ignored_and_the_remaining_pulse_is_measured(sim, machine):
    sim.onboard.fit_sonar(TRIGGER, ECHO)
    send_trigger_pulse(machine)
    time.sleep_ms(10)
    assert measure_echo_us(machine) == 38_460 - 10_010


def test_an_attached_sonar_has_a_bearing_persists_across_resets_and_can_be_disconnected(sim, machine):
    sim.world.add_wall(-100, 600, 100, 600)
    sonar = sim.onboard.fit_sonar(TRIGGER, ECHO, bearing_deg=90)
    for reset in (sim.hard_reset, sim.power_cycle):
        assert measure_echo_us(machine) * 0.343 / 2 == pytest.approx(sim.world.range_mm(90), abs=0.2)
        reset()
    sonar.connected = False
    assert measure_echo_us(machine, 30_000) == -2


@pytest.mark.parametrize("is_attached", [True, False])
def test_polling_an_echo_measures_it_without_blocking_the_scheduler(sim, machine, is_attached):
    add_wall_ahead(sim.world, 1000)
    if is_attached:
        sim.onboard.fit_sonar(TRIGGER, ECHO)
    echo = machine.Pin(ECHO, machine.Pin.IN)

    def wait_for_edge_us(level):
        assert any(echo.value() == level for _ in range(1000))
        return time.ticks_us()

    def poll_echo_us():
        send_trigger_pulse(machine)
        return -time.ticks_diff(wait_for_edge_us(1), wait_for_edge_us(0))

    assert measure_blocking(sim, poll_echo_us) == (pytest.approx(5831, abs=30), 1)


@pytest.mark.parametrize(
    ("trundle_board", "sleep_us", "expected_callback_us"),
    [(RP2, 1000, 1000), (RP2, 2500, 100), (ESP32, 150, 150), (ESP32, 1000, 100)],
)
def test_only_a_short_sleep_us_is_a_busy_wait(sim, machine, sleep_us, expected_callback_us):
    start_us, times_us = sim.chip.now_us, []
    machine.Timer(-1 if sim.chip.is_rp2 else 1).init(
        mode=0, freq=10_000, callback=lambda _: times_us.append(sim.chip.now_us - start_us)
    )
    time.sleep_us(sleep_us)
    assert (times_us, sim.chip.now_us - start_us) == ([expected_callback_us], sleep_us)


@on_both_ports
@pytest.mark.parametrize(
    ("use_soft_i2c", "freq", "expected_ms"),
    [(False, 400_000, 23.1), (False, 100_000, 92.4), (True, 400_000, 41), (True, 100_000, 123.2)],
)
def test_a_display_is_attached_automatically_and_blocks_for_its_transfer_time(
    sim, machine, use_soft_i2c, freq, expected_ms
):
    i2c_config = {"sda": machine.Pin(SDA), "scl": machine.Pin(SCL), "freq": freq}
    i2c = machine.SoftI2C(**i2c_config) if use_soft_i2c else machine.I2C(0, **i2c_config)
    assert i2c.scan() == []
    # Callbacks run as each `writevto` returns, even when the frames are back to back.
    assert measure_blocking(sim, lambda: [i2c.writevto(0x3C, FRAME) for _ in "12"]) == (
        [1025, 1025],
        approx_ms(expected_ms),
    )
    assert i2c.scan() == [0x3C]


def test_an_attached_device_responds_until_it_is_disconnected(sim, machine):
    device, i2c = sim.onboard.fit_i2c_device(SDA, SCL, 0x3C), machine.SoftI2C(SCL, SDA)
    i2c.writevto(0x3C, (b"\x07", "ab"))
    assert i2c.readfrom_mem(0x3C, 7, 2) == device.registers[7:9] == b"ab"
    device.connected = False
    with pytest.raises(OSError, match="ENODEV"):
        i2c.writeto(0x3C, b"a")
    sim.onboard.bus(SDA, SCL).stuck = True
    start_us = sim.chip.now_us
    with pytest.raises(OSError, match="ETIMEDOUT"):
        i2c.writeto(0x3C, b"a")
    assert sim.chip.now_us - start_us == 50_000


def test_the_error_for_an_unknown_device_suggests_the_call_that_attaches_it():
    program = "from machine import I2C; print(I2C(0, sda=16, scl=17).readfrom(0x29, 1))"
    suggested_code = run_trundle("sim", "-c", program).stderr.split("first call ")[1]
    assert run_trundle("sim", "-c", suggested_code + program).stdout == "b'\\x00'\n"


@on_both_ports
def test_soft_i2c_reassigns_the_pins_of_a_hardware_bus(sim, machine):
    sim.onboard.fit_i2c_device(SDA, SCL, 0x29)
    hardware_i2c, soft_i2c = machine.I2C(0, sda=SDA, scl=SCL), machine.SoftI2C(SCL, SDA)
    with pytest.raises(OSError, match="take these pins"):
        hardware_i2c.writeto(0x29, b"a")
    assert soft_i2c.scan() == [0x29]
    with pytest.raises(OSError, match="take these pins"):
        hardware_i2c.readfrom_mem(0x29, 0, 1)
    # On an RP2 the failed read returned the pins to the hardware bus.
    assert soft_i2c.scan() == ([] if sim.chip.is_rp2 else [0x29])
    machine.I2C(0, sda=SDA, scl=SCL)
    assert (hardware_i2c.scan(), soft_i2c.scan()) == ([0x29], [])


@with_gyro
def test_a_display_driver_can_share_the_gyros_bus(sim, machine):
    import framebuf

    sim.onboard.fit_i2c_device(18, 19, 0x3C)
    i2c = machine.I2C(1, sda=18, scl=19)
    screen = framebuf.FrameBuffer(pixels := bytearray(1024), 128, 64, framebuf.MONO_VLSB)
    screen.text("hello", 0, 0)
    assert (i2c.scan(), i2c.writevto(0x3C, [b"\x40", pixels])) == ([0x3C, 0x6B], 1025)
    with pytest.raises(TypeError, match="can't convert float to str"):
        screen.text(1.5, 0, 0)
    with pytest.raises(ValueError, match="needs 1024 bytes"):
        framebuf.FrameBuffer(bytearray(1023), 128, 64, framebuf.MONO_HLSB)


@on_both_ports
@pytest.mark.parametrize(("options", "expected_ms"), [({}, 9), ({"bpp": 4}, 12), ({"timing": 0}, 18)])
def test_a_neopixel_write_disables_interrupts_only_on_an_rp2(sim, machine, options, expected_ms):
    from neopixel import NeoPixel

    strip = NeoPixel(machine.Pin(16), 300, **options)
    interrupts_off = sample_each_step(sim, lambda: sim.chip.interrupts_off)
    assert measure_blocking(sim, strip.write) == (None, approx_ms(expected_ms))
    assert any(interrupts_off) == sim.chip.is_rp2


def test_a_neopixel_buffer_is_in_transmission_order(machine):
    from neopixel import NeoPixel

    strip = NeoPixel(machine.Pin(16), 2)
    strip.fill((1, 2, 3))
    strip[1] = (4, 5, 262)
    assert (list(strip), strip.buf) == ([(1, 2, 3), (4, 5, 6)], bytes((2, 1, 3, 5, 4, 6)))
    with pytest.raises(TypeError, match="can't convert float"):
        strip[0] = (0.5, 0, 0)


@pytest.mark.parametrize(("trundle_board", "expected_ms"), [(RP2, 1), (ESP32, 28.6)])
def test_printing_blocks_only_on_an_esp32(sim, capsys, expected_ms):
    assert measure_blocking(sim, lambda: print("a" * 227, "b" * 227)) == (None, approx_ms(expected_ms))
    assert capsys.readouterr().out == "a" * 227 + " " + "b" * 227 + "\n"


@on_an_esp32
def test_the_uart_fifo_buffers_a_short_line_and_drains(sim):
    for write, expected_ms in (
        (lambda: sys.stdout.write("a" * 128), 1),
        (lambda: sys.stdout.write("\n" * 128), 11.1),  # each newline is sent as CR LF
        (lambda: sys.stdout.buffer.write(b"\n" * 256), 11.1),
    ):
        assert measure_blocking(sim, write)[1] == approx_ms(expected_ms)
        sim.run(0.012)


@on_an_esp32
def test_printing_to_a_file_or_from_another_thread_takes_no_simulated_time(sim, tmp_path):
    start_us = sim.chip.now_us
    with (tmp_path / "log").open("w") as file:
        print("a" * 500, file=file)
    (thread := threading.Thread(target=print, args=["a" * 500])).start()
    thread.join()
    assert sim.chip.now_us == start_us


def test_printing_is_timed_in_the_sim_command_and_stdout_is_restored_afterwards():
    program = "t = time.ticks_ms(); print('a' * 455); print(time.ticks_diff(time.ticks_ms(), t))"
    assert run_trundle("sim", "--board", ESP32, "-c", program).stdout[-3:] in ("28\n", "29\n")
    originals = sys.stdout, builtins.print
    with start_simulation(ESP32):
        assert sys.stdout is not originals[0]
    assert (sys.stdout, builtins.print) == originals


@with_gyro
@pytest.mark.parametrize(
    ("code", "error", "message"),
    [
        ("time_pulse_us(21, 1, 1e4)", TypeError, "can't convert float"),
        ("time_pulse_us(21, 1, timeout_us=5)", TypeError, "keyword"),
        ("time_pulse_us(99, 1)", ValueError, "invalid pin"),
        ("time_pulse_us(4, 1)", NotImplementedError, "encoder"),
        ("bitstream(16, 1, (1, 1, 1, 1), b'')", ValueError, "encoding"),
        ("bitstream(16, 0, (1, 1), b'')", ValueError, "length 4"),
        ("SoftI2C(17, 16, freq=0)", ValueError, "freq"),
        ("SoftI2C(17, 16).writevto(0x3C, b'ab')", TypeError, "tuple or list"),
        ("onboard.fit_sonar(7, 21)", ValueError, "already the board file's left.pwm"),
        ("onboard.fit_sonar(20, 40)", ValueError, "echo_pin = 40 does not exist"),
        ("onboard.fit_sonar(Pin(20), 21)", TypeError, "GPIO number"),
        ("onboard.fit_sonar(20, 21, 'left')", ValueError, "bearing_deg"),
        ("onboard.fit_i2c_device(19, 18, 0x3C)", ValueError, "gyro.scl"),
        ("onboard.fit_i2c_device(18, 19, 0x6B)", ValueError, "already have a device at 0x6b"),
        ("onboard.fit_i2c_device(18, 19, 0x78)", ValueError, "0x08 to 0x77"),
    ],
)
def test_invalid_arguments_raise_descriptive_errors(sim, machine, code, error, message):
    with pytest.raises(error, match=message):
        eval(code, vars(machine) | {"onboard": sim.onboard})

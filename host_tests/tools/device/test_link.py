import errno
import io
import os
import signal
import socket
import threading

import pytest
import serial
from serial.tools.list_ports_common import ListPortInfo

from fake_board import FakeBoard, attach_board, invoke_cli
from heartbeat_board import HeartbeatBoard
from trundle_tools.device import link
from trundle_tools.device.heartbeat import HEARTBEAT, interleave_heartbeats
from trundle_tools.device.ports import find_port
from trundle_tools.errors import UserError


@pytest.fixture
def pico(monkeypatch):
    return attach_board(monkeypatch, HeartbeatBoard())


@pytest.fixture
def unresponsive_port():
    controller, port = os.openpty()
    yield os.ttyname(port)
    os.close(controller)
    os.close(port)


def test_a_usb_port_is_selected_only_if_it_is_unique(monkeypatch):
    ports = [ListPortInfo(name, skip_link_detection=True) for name in ("uart", "usb0", "usb1")]
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: ports)
    with pytest.raises(UserError, match=r"no board found.*cable"):
        find_port()
    ports[1].vid = 0x2E8A
    assert find_port() == "usb0"
    ports[2].vid = 0x1A86
    with pytest.raises(UserError, match=r"(?s)several.*--port usb0.*--port usb1"):
        find_port()


def test_a_busy_port_error_names_likely_programs(unresponsive_port):
    with serial.Serial(unresponsive_port, exclusive=True), pytest.raises(UserError, match="close Thonny"):
        invoke_cli("repl", "--port", unresponsive_port)


def test_a_permission_error_shows_the_usermod_command(monkeypatch, tmp_path):
    def raise_permission_error(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    with monkeypatch.context() as patch, pytest.raises(UserError, match="usermod -aG dialout"):
        patch.setattr("os.open", raise_permission_error)
        link.Link(str(tmp_path / "port"))


def test_an_invalid_port_is_reported(tmp_path):
    (tmp_path / "file").touch()
    with socket.socket() as unlistening_socket:
        unlistening_socket.bind(("127.0.0.1", 0))
        for port, message in [
            (tmp_path / "absent", "there is no port"),
            (tmp_path / "file", "cannot use .* as a serial port"),
            ("nonsense://", "cannot use .* as a serial port"),
            (f"socket://127.0.0.1:{unlistening_socket.getsockname()[1]}", "refused"),
        ]:
            with pytest.raises(UserError, match=message):
                invoke_cli("repl", "--port", port)


def test_a_port_without_micropython_times_out(unresponsive_port, monkeypatch, capsys):
    monkeypatch.setattr(link, "_ATTEMPT_TIMEOUT_S", 0.01)
    with pytest.raises(UserError, match="MicroPython does not answer"):
        invoke_cli("repl", "--port", unresponsive_port)
    assert not capsys.readouterr().out


def test_a_partly_typed_line_is_not_run(pico):
    pico.open()
    pico.write(b"robot.straight(5000)")
    invoke_cli("run", "-c", "pass")
    assert not pico.typed_lines


def test_run_shows_output_and_stops_queued_moves_at_the_end(pico, tmp_path, capsys):
    script = tmp_path / "go.py"
    script.write_text("robot.moving = True\r\nprint('90°')\r\n", "utf-16")
    assert invoke_cli("run", script) == 0
    assert capsys.readouterr().out == "90°\n"
    assert not pico.robot.moving


def test_a_traceback_names_the_script_and_its_line(pico, tmp_path, capsys):
    (tmp_path / "go.py").write_text("robot.moving = True\n1 / 0\n")
    assert invoke_cli("run", tmp_path / "go.py") == 1
    assert capsys.readouterr().err.splitlines()[1:] == ['  File "go.py", line 2', "ZeroDivisionError: division by zero"]
    assert not pico.robot.moving


@pytest.mark.parametrize(("argument", "status"), [("", 0), ("0", 0), ("3", 1)])
def test_exiting_does_not_reset_the_board(pico, argument, status):
    assert invoke_cli("run", "-c", f"raise SystemExit({argument})") == status
    assert pico.soft_reset_count == 1


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_signals_stop_the_robot_despite_repeats_and_dropped_interrupts(pico, monkeypatch, signal_number):
    monkeypatch.setattr(link, "_ATTEMPT_TIMEOUT_S", 0.02)
    pico.interrupts_to_drop = 3
    pico.on_block = lambda: signal.raise_signal(signal_number)
    assert invoke_cli("run", "-c", "robot.moving = True; block()") == 130
    assert not pico.robot.moving
    assert pico.interrupts_to_drop < 0


@pytest.mark.parametrize(
    ("files", "message"), [({}, "run `trundle flash` first"), ({"lib/trundle/__init__.mpy": b""}, "no robot.json")]
)
def test_run_needs_a_robot_but_repl_only_warns(monkeypatch, capsys, files, message):
    pico = attach_board(monkeypatch, FakeBoard(files))
    with pytest.raises(UserError, match=message):
        invoke_cli("run", "-c", "pass")
    monkeypatch.setattr("sys.stdin", io.StringIO("x = 1\n"))
    assert invoke_cli("repl") == 0
    assert message in capsys.readouterr().err
    assert pico.typed_lines == [b"x = 1"]


def test_piped_repl_has_a_robot_and_stops_it_at_the_end(pico, monkeypatch, capsys):
    monkeypatch.setattr("sys.stdin", io.StringIO("robot.moving = True\nprint(robot.moving, 7)\n"))
    invoke_cli("repl")
    assert "\nTrue 7\n" in capsys.readouterr().out
    assert (pico.robot.moving, pico.soft_reset_count) == (False, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((), "name a script"), (("a.py", "-c", "1"), "not both"), (("absent.py",), "cannot read")],
)
def test_run_checks_its_arguments_before_connecting(pico, arguments, message):
    with pytest.raises(UserError, match=message):
        invoke_cli("run", *arguments)
    assert not pico.isOpen() and not pico.soft_reset_count


def test_heartbeats_continue_while_output_is_blocked(pico, monkeypatch):
    heartbeats, write = threading.Semaphore(0), pico.write

    def count_heartbeats(data):
        write(data)
        if data == HEARTBEAT:
            heartbeats.release()

    def write_slowly(_screen, _data):
        assert pico.heartbeat_monitor.listening
        assert all(heartbeats.acquire(timeout=10) for _ in range(3))
        raise KeyboardInterrupt

    pico.write = count_heartbeats
    monkeypatch.setattr("trundle_tools.device.terminal.Screen.write_bytes", write_slowly)
    assert invoke_cli("run", "-c", "print('hi'); block()") == 130
    assert not pico.heartbeat_monitor.listening


def test_pasted_input_is_interleaved_with_heartbeats_and_has_no_control_bytes():
    sent = interleave_heartbeats(b"x" * 40 + b"\x1c\x1d\x04\r")
    assert sent.split(HEARTBEAT) == [b"", b"x" * 16, b"x" * 16, b"x" * 8 + b"\r"]


def test_a_heartbeat_timeout_is_reported_and_fails_the_run(pico, capsys):
    pico.heartbeat_monitor.lost = True
    assert invoke_cli("run", "-c", "raise KeyboardInterrupt") == 1
    assert "heard nothing from this computer for 1 s" in capsys.readouterr().err


def test_an_unreported_fault_fails_the_run(pico, capsys):
    pico.unreported_fault = "stall: the left wheel"
    assert invoke_cli("run", "-c", "pass") == 1
    assert capsys.readouterr().err == "Fault: stall: the left wheel\n"


@pytest.mark.parametrize("version", ["0.1.0", "99.0.0"])
def test_run_rejects_another_firmware_version_but_repl_only_warns(pico, version, monkeypatch, capsys):
    pico.firmware_version, pico.robot.moving = version, True
    with pytest.raises(UserError, match=f"has Trundle {version}, .* run `trundle flash`"):
        invoke_cli("run", "-c", "print(7)")
    assert not pico.robot.moving and not capsys.readouterr().out
    monkeypatch.setattr("sys.stdin", io.StringIO("print(robot.moving, 7)\n"))
    assert invoke_cli("repl") == 0
    captured = capsys.readouterr()
    assert "\nFalse 7\n" in captured.out and "run `trundle flash`" in captured.err

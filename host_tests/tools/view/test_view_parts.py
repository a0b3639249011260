import base64
import io
import json
import struct
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from fake_board import invoke_cli
from trundle_tools.errors import UserError
from trundle_tools.logs.reader import parse_log
from trundle_tools.planning.grid import Grid
from trundle_tools.view import command
from trundle_tools.view.floor_map import FloorMap
from trundle_tools.view.hub import Hub, Tab
from trundle_tools.view.reports import ReportSplitter
from trundle_tools.view.trail import Trail

MARKER = b"\x1eabcd"
TITLE = "# trundle-log format=1 left_diameter_mm=6 right_diameter_mm=6 track_mm=9 counts_per_turn=9"


def encode_report(report_type, payload):
    return MARKER + report_type + base64.b64encode(payload) + b"\n"


def create_pose_event(ticks_ms, counts, x_mm):
    defaults = {"setpoints": (0, 0), "duties": (0, 0), "truth": (), "asking": False}
    return {"type": "pose", "ticks_ms": ticks_ms, "counts": counts, "pose": (x_mm, 0, 0), **defaults}


@settings(max_examples=50)
@given(st.lists(st.sampled_from("a°\x1e\nP€")).map("".join), st.integers(0, 30), st.integers(1, 9))
def test_a_report_is_extracted_at_any_offset_and_chunk_size(text, offset, chunk_size):
    printed = (text + ".").encode()
    data = printed[:offset] + encode_report(b"B", struct.pack("<f", 6)) + printed[offset:]
    splitter = ReportSplitter(MARKER)
    parts = [splitter.split_output(data[i : i + chunk_size]) for i in range(0, len(data), chunk_size)]
    assert "".join(text_part for text_part, _ in parts) == text + "."
    assert [event for _, events in parts for event in events] == [{"type": "battery", "volts": 6}]


def test_corrupt_reports_are_dropped_and_a_wrong_marker_remains_text():
    damaged = encode_report(b"P", b"short") + MARKER + b"B*\n" + encode_report(b"B", struct.pack("<f", np.nan))
    imitation = encode_report(b"F", b"stall").replace(b"abcd", b"abce")
    assert ReportSplitter(MARKER).split_output(damaged + imitation) == (imitation.decode(), [])


def test_the_trail_stores_two_rows_per_standstill_across_tick_wraparound():
    trail = Trail()
    for step, counts in enumerate([0, 0, 0, 0, 10, 20, 20, 20]):
        trail.add_report(create_pose_event((60 * step - 100) % (1 << 30), (counts, counts), counts / 2))
    log = parse_log(trail.format_csv(TITLE), "trail")
    assert log.time_s == pytest.approx([0, 0.18, 0.24, 0.3, 0.42])
    assert list(log.odometry[:, 0]) == [0, 0, 5, 10, 10]


def test_only_a_changed_set_pose_count_restarts_the_trail():
    trail, steps = Trail(), [(0, 1), (500, 1), (500, 2), (500, 2)]
    reports = [
        create_pose_event(60 * i, (0, 0), x_mm) | {"poses_set": set_pose_count}
        for i, (x_mm, set_pose_count) in enumerate(steps)
    ]
    assert [trail.add_report(report)["restart"] for report in reports] == [True, False, True, False]


def test_the_map_image_has_x_in_columns_and_y_in_rows():
    free, unknown = np.ones((3, 2), bool), np.zeros((3, 2), bool)
    free[2, 0] = free[0, 1] = False
    unknown[0, 1] = True
    image = Image.open(io.BytesIO(FloorMap(Grid(free, unknown, 10), 0).png))
    assert np.asarray(image)[..., 1].tolist() == [[0, 0, 220], [70, 0, 0]]


def test_the_map_walls_outline_obstacles_but_not_unknown_cells():
    free, unknown = np.ones((4, 3), bool), np.zeros((4, 3), bool)
    free[:2, 0] = free[3, 2] = False
    unknown[3, 2] = True
    floor_map = FloorMap(Grid(free, unknown, 10, (100, 0, np.pi / 2)), 0)
    assert sorted(np.round(floor_map.compute_walls()).tolist()) == [
        [90, 0, 90, 20],
        [100, 0, 90, 0],
        [100, 0, 100, 20],
        [100, 20, 90, 20],
    ]
    points_mm = [(95, 15), (95, 25), (75, 35), (500, 0)]
    assert list(map(floor_map.is_solid_at, points_mm)) == [True, False, False, False]


def test_a_real_board_is_not_reset_from_the_page():
    actions, tab = [], Tab()
    hub = Hub(actions.append)
    hub.publish_event({"type": "board", "problem": None, "simulated": False})
    hub.publish_event(create_pose_event(0, (0, 0), 0))
    hub.add_tab(tab)
    hub.handle_message(tab, '{"type": "reset"}')
    assert "Only a simulated" in [tab.get_nowait() for _ in range(tab.qsize())][-1] and not actions


@pytest.mark.parametrize(
    "text",
    [
        "",
        "[]",
        "[" * 5000,
        '{"type": "fly"}',
        '{"type": "steer", "speed": NaN, "turn_rate": 0}',
        '{"type": "steer", "speed": 1e9, "turn_rate": 0}',
        '{"type": "steer", "speed": true, "turn_rate": 0}',
        '{"type": "goto", "x": "0); robot.drive(9", "y": 0}',
        '{"type": "goto", "x": 0}',
        '{"type": "goto", "x": 0, "y": 0, "speed": "9); robot.drive(9"}',
        '{"type": "line", "text": 7}',
        '{"type": "line", "text": "\\ud800"}',
    ],
    ids=lambda text: text[:40],
)
def test_an_invalid_message_produces_a_note_and_never_reaches_the_board(text):
    actions, tab = [], Tab()
    hub = Hub(actions.append)
    hub.publish_event(create_pose_event(0, (0, 0), 0))
    hub.add_tab(tab)
    hub.handle_message(tab, text)
    events = [json.loads(tab.get_nowait()) for _ in range(tab.qsize())]
    assert events[-1]["type"] == "note" and not actions


def test_a_replugged_board_is_found_on_its_new_port_and_another_device_is_not_opened(monkeypatch):
    def create_usb_port(device, serial_number):
        return SimpleNamespace(device=device, vid=0x2E8A, pid=5, serial_number=serial_number)

    ports = [create_usb_port("acm0", "robot")]
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: ports)
    monkeypatch.setattr(command, "connect", lambda name: name)
    connect = command.create_board_connector("acm0")
    assert connect() == "acm0"
    ports[:] = [create_usb_port("acm0", "printer")]
    with pytest.raises(UserError, match="unplugged"):
        connect()
    ports.append(create_usb_port("acm1", "robot"))
    assert connect() == "acm1"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--sim --port x", "not both"),
        ("--physics", "go with --sim"),
        ("--sim absent.py", "cannot read"),
        ("--sim --map absent.yaml", "absent.yaml"),
        ("--sim --resolution 5", "goes with --map"),
        ("--sim --radius nan", "--radius"),
    ],
)
def test_invalid_arguments_are_reported_before_the_server_starts(arguments, message, capsys):
    with pytest.raises(UserError, match=message):
        invoke_cli("view", *arguments.split())
    assert not capsys.readouterr().out

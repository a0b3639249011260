"""Tests of map-file parsing and of the `trundle plan` command line."""

import json
import shutil
from math import pi
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from pytest import approx
from typer.testing import CliRunner

from trundle_tools.cli.plan import app
from trundle_tools.errors import UserError
from trundle_tools.planning.maps import read_map

EXAMPLES = Path(__file__).resolve().parents[3] / "examples"
DEFAULT_ARGUMENTS = "room.yaml --start 0,0 --goal 2200,0"
GREY_LEVELS = np.array([[0, 10, 100, 205, 254, 255]], np.uint8)


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    for name in ("room.yaml", "room.png"):
        shutil.copy(EXAMPLES / name, tmp_path)
    monkeypatch.chdir(tmp_path)


def write_ros_map(pixels=GREY_LEVELS, **overrides):
    keys = {"image": "map.pgm", "resolution": "5e-2", "origin": "[0, 0, 0]"} | overrides
    if pixels is not None:
        Image.fromarray(pixels).save(keys["image"])
    Path("map.yaml").write_text("".join(f"{key}: {value}\n" for key, value in keys.items()))
    return Path("map.yaml")


def format_cells(grid):
    return "".join(np.select([grid.free, grid.unknown], [".", "?"], "#").ravel())


def invoke_plan(arguments):
    return CliRunner().invoke(app, arguments.split(), catch_exceptions=False)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, "##??.."),
        ({"negate": 1}, "..?###"),
        ({"negate": "True"}, "..?###"),
        ({"occupied_thresh": 0.5, "free_thresh": 0.002}, "###??."),
        ({"mode": "scale"}, "####.."),
        ({"mode": "raw"}, "..#???"),
    ],
)
def test_thresholds_negate_and_mode_determine_cell_occupancy(keys, expected):
    assert format_cells(read_map(write_ros_map(**keys))) == expected
    assert format_cells(read_map(write_ros_map(**keys), allow_unknown=True)) == expected.replace("?", ".")


def test_a_threshold_that_frees_unknown_space_is_honoured_with_a_warning():
    with pytest.warns(UserWarning, match="makes grey 205 free"):
        assert format_cells(read_map(write_ros_map(free_thresh=0.25))) == "##?..."


@pytest.mark.parametrize("key", ["Negate", "negated", "free_threshold", "occupied-thresh"])
def test_a_misspelt_key_warns(key):
    with pytest.warns(UserWarning, match=f"ignored `{key}:`"):
        read_map(write_ros_map(**{key: 1}))


@pytest.mark.parametrize("name", ["map.png", "map.pgm"])
@pytest.mark.parametrize("pixels", [GREY_LEVELS, GREY_LEVELS * np.uint16(257), np.dstack([GREY_LEVELS] * 3)])
def test_all_image_bit_depths_give_the_same_grid(name, pixels):
    assert format_cells(read_map(write_ros_map(pixels, image=name))) == "##??.."
    assert format_cells(read_map(Path(name), 50)) == "##??.."


def test_ascii_pgm_is_parsed_and_transparent_pixels_are_unknown():
    Path("text.pgm").write_text("P2\n# drawn by hand\n3 1\n15\n0 8 15\n")
    assert format_cells(read_map(Path("text.pgm"), 50)) == "#?."
    pixels = np.array([[(0, 255), (0, 0), (255, 0), (255, 255)]], np.uint8)
    assert format_cells(read_map(write_ros_map(pixels, image="map.png"))) == "#??."


def test_the_origin_is_the_bottom_left_corner_and_its_yaw_rotates_the_map():
    top_right_free = np.array([[0, 0, 255], [0, 0, 0]], np.uint8)
    grid = read_map(write_ros_map(top_right_free, origin=[1, -2, pi / 2]))
    assert grid.convert_cells_to_mm(np.argwhere(grid.free)[0]) == approx((1000 - 75, -2000 + 125))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_yaml_with_windows_encodings_and_crlf_is_parsed(encoding):
    text = Path("room.yaml").read_text()
    Path("ROOM2.YML").write_text(text, encoding, newline="\r\n")
    assert read_map(Path("ROOM2.YML")).origin == (-400, -400, 0)


@pytest.mark.parametrize(
    ("keys", "message_pattern"),
    [
        ({"resolution": ""}, "no `resolution:` line"),
        ({"resolution": "0,05"}, "resolution .* must be a number"),
        ({"resolution": 50}, "m per pixel"),
        ({"origin": "[0, 0]"}, "origin must be"),
        ({"origin": "[0, -nan, 0]"}, "origin must be a number"),
        ({"origin": "[0, 0"}, "not valid YAML"),
        ({"free_thresh": 0.9}, "above occupied_thresh"),
        ({"occupied_thresh": 65}, "from 0 to 1"),
        ({"mode": "binary"}, "trinary, scale, raw"),
        ({"negate": 2}, "negate must be"),
        ({"image": "gone.pgm"}, "gone.pgm: No such file"),
        ({"image": "room.yaml"}, "not an image"),
        ({"image": "cut.png"}, "damaged"),
        ({"image": "huge.pgm"}, "limit of 25,000,000 pixels"),
    ],
)
def test_an_invalid_map_raises_a_descriptive_error(keys, message_pattern):
    Path("cut.png").write_bytes(Path("room.png").read_bytes()[:90])
    Path("huge.pgm").write_bytes(b"P5 10000 10000 255\n")
    with pytest.raises(UserError, match=message_pattern):
        read_map(write_ros_map(None, **keys))


@pytest.mark.slow
def test_waypoints_are_printed_or_written_and_plotted():
    points = json.loads(invoke_plan(DEFAULT_ARGUMENTS).stdout)
    assert (points[0], points[-1]) == ([0, 0], [2200, 0]) and len(points) <= 12
    assert max(y for _, y in points) >= 900 + 150  # the route passes the end of the wall
    assert invoke_plan(f"{DEFAULT_ARGUMENTS} --out route.json --plot route.png").stdout == ""
    assert json.loads(Path("route.json").read_text()) == points
    with Image.open("route.png") as image:
        assert (np.asarray(image.convert("RGB")) == (255, 0, 0)).all(2).sum() > 1000


def test_a_plain_image_gives_the_same_route_from_its_corner():
    shifted_output = invoke_plan("room.png --resolution 25 --start 400,400 --goal 2600,400").stdout
    assert np.subtract(json.loads(shifted_output), 400).tolist() == json.loads(invoke_plan(DEFAULT_ARGUMENTS).stdout)


@pytest.mark.parametrize(
    ("arguments", "message_pattern"),
    [
        ("--start 730,0", r"start \(730, 0\) is inside an obstacle"),
        ("--goal 1600,600", "goal .* is inside an obstacle"),
        ("--goal 600,0", "is 100.0 mm from an obstacle.* needs 150.0"),
        ("--goal 2350,1300", "unknown space"),
        ("--goal 2350,1300 --allow-unknown", "no route: obstacles wall the goal off"),
        ("--radius 305", "no route: no gap leaves 335 mm"),
        ("--start -500,0", "off the map, whose corners span x -400 to 2600"),
        ("--start 1,2,3", "--start must be X,Y"),
        ("--goal nan,0", "--goal must be X,Y"),
        ("--radius inf", "must be finite"),
        ("--slip 0.9", "slip must be"),
        ("--penalty -50", "penalty must be"),
        ("--resolution 25", "its own resolution"),
        ("--plot room.png", "would overwrite"),
        ("--out nowhere/route.json", "cannot write"),
        ("--plot route.xyz", "cannot write"),
    ],
)
def test_an_invalid_argument_raises_a_descriptive_error(arguments, message_pattern):
    with pytest.raises(UserError, match=message_pattern):
        invoke_plan(f"{DEFAULT_ARGUMENTS} {arguments}")


@pytest.mark.parametrize("arguments", ["", "--radius 0.12", "--margin 0.03", "--goal 2.2,0"])
def test_arguments_that_appear_to_be_in_metres_warn(arguments):
    assert ("looks like metres" in invoke_plan(f"{DEFAULT_ARGUMENTS} {arguments}").stderr) == bool(arguments)


@pytest.mark.parametrize("yaw", ["-nan", "nan", ".NaN"])
def test_a_nan_yaw_from_map_saver_is_read_as_zero(yaw):
    pixels, endpoint_flags = np.full((20, 40), 254, np.uint8), "--start 1500,500 --goal 2500,500"
    result = invoke_plan(f"{write_ros_map(pixels, origin=f'[1, 0, {yaw}]')} {endpoint_flags}")
    assert result.stdout == "[[1500, 500], [2500, 500]]\n" and "not rotated" in result.stderr
    with pytest.raises(UserError, match="each part of origin must be a number"):
        invoke_plan(f"{write_ros_map(pixels, origin=f'[{yaw}, 0, 0]')} {endpoint_flags}")


def test_a_duplicate_key_warns():
    path = write_ros_map(np.full((20, 40), 254, np.uint8))
    path.write_text(path.read_text() + "\nresolution: 0.1\n")
    stderr = invoke_plan(f"{path} --start 500,500 --goal 1500,500").stderr
    assert "`resolution:` is given more than once" in stderr


def test_endpoints_in_metres_get_a_unit_hint_on_a_real_map(shared):
    arguments = f"{shared('maps/turtlebot3/map.yaml')} --start -2,-0.5 --goal 2,0.5"
    with pytest.raises(UserError, match=r"look like metres.* --start -2000,-500 --goal 2000,500"):
        invoke_plan(arguments)


@pytest.mark.parametrize("origin", ["[-1, -1, 0]", "[0, 0, 0]", "[0.2, 0.2, 0]"])
@pytest.mark.parametrize("grey", [0, 205, 254])
def test_the_unit_hint_does_not_depend_on_the_cell_at_the_origin(origin, grey):
    pixels = np.full((40, 40), 254, np.uint8)
    pixels[19:21, 21:23] = pixels[-1, 0] = grey
    pixels[19, 22] = 0
    path = write_ros_map(pixels, origin=origin)
    with pytest.raises(UserError, match=r"look like metres.* --start 500,500 --goal 700,600"):
        invoke_plan(f"{path} --start 0.5,0.5 --goal 0.7,0.6")
    with pytest.raises(UserError) as exception_info:
        invoke_plan(f"{path} --start 500,500 --goal 9000,0")
    assert "metres" not in str(exception_info.value)


def test_a_long_route_in_metres_warns():
    path = write_ros_map(np.full((60, 60), 254, np.uint8), resolution=1, origin="[-30, -30, 0]")
    assert "looks like metres" in invoke_plan(f"{path} --start -20,-20 --goal 20,20").stderr


@pytest.mark.parametrize(
    ("patch_target", "error"),
    [
        ("maps._extract_levels", MemoryError()),
        ("values.splu", MemoryError()),
        ("values.splu", RuntimeError("SUPERLU_MALLOC fails for buf")),
        ("plot.Figure", MemoryError()),
    ],
)
def test_running_out_of_memory_raises_a_user_error(monkeypatch, patch_target, error):
    def raise_error(*arguments, **options):
        raise error

    monkeypatch.setattr(f"trundle_tools.planning.{patch_target}", raise_error)
    with pytest.raises(UserError, match="not enough memory"):
        invoke_plan(f"{DEFAULT_ARGUMENTS} --plot route.png")


def test_unknown_space_is_crossed_only_when_allowed():
    pixels = np.full((20, 40), 254, np.uint8)
    pixels[:, 20] = 205
    arguments = f"{write_ros_map(pixels)} --start 500,500 --goal 1500,500"
    with pytest.raises(UserError, match="unknown space lies in the way"):
        invoke_plan(arguments)
    assert invoke_plan(f"{arguments} --allow-unknown").stdout == "[[500, 500], [1500, 500]]\n"

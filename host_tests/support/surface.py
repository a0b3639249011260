"""Describes the names that programs may rely on, as JSON that later versions are tested against.

To pin a release, run `python host_tests/support/surface.py` on it, and review the output. It has
only the names that the user manual shows.
"""

import importlib
import inspect
import json
import re
from pathlib import Path

import typer

import trundle
from trundle_tools import pytest_plugin
from trundle_tools.boards import list_shipped_boards, load_board
from trundle_tools.cli.main import app
from trundle_tools.sim.physics import PhysicsWorld
from trundle_tools.sim.simulation import Simulation

DEVELOPER_PAGES = {"control.md", "how-it-works.md", "testing.md"}
MODULES = ["trundle", *(f"trundle.{name}" for name in ("kinematics", "steering", "omni", "arm"))]
# Released from modules whose other names are internal.
SINGLE_NAMES = [
    "trundle.hal.safe.make_safe",
    "trundle.link.wifi.start",
    "trundle.starter.install",
    "trundle_tools.boards.load_board",
    "trundle_tools.sim.i2c_chips.Mpu6050",
    "trundle_tools.sim.physics.PhysicsWorld",
    "trundle_tools.sim.simulation.Simulation",
    "trundle_tools.sim.world.World",
]
# Released, although the manual need not show them: `trundle wifi` writes the call to `start`.
UNDOCUMENTED_NAMES = {"load_board", "start"}
# Internal names and parameters that are spelled like an unrelated word in the manual's code.
HOMONYMS = {
    *("sim.chip", "sim.config", "world.get_counts", "world.time_s", "world.x_mm", "world.y_mm"),
    *("world.left.counts_per_turn", "world.left.add_travel", "world.left.advance_time"),
    *("world.set_pose(x_mm)", "world.set_pose(y_mm)", "world.set_pose(heading_deg)"),
    *("sim.onboard.advance_time", "sim.onboard.world", "sim.onboard.fit_gyro(gyro)"),
    *("sim.onboard.gyro.address", "sim.onboard.gyro.registers", "sim.onboard.gyro.write"),
    *("sim.onboard.gyro_bus.scl", "sim.onboard.gyro_bus.sda"),
    *("sim.onboard.fit_sonar().bearing_deg", "sim.onboard.fit_sonar().trigger_pin"),
    *("sim.onboard.fit_i2c_device().address", "sim.onboard.fit_i2c_device().write"),
    *("trundle.starter.install(top)", "trundle_tools.sim.i2c_chips.Mpu6050(seed)"),
}


def get_objects(sim):
    """The objects that users reach without importing their class, by the manual's name for each."""
    onboard = sim.onboard
    return {
        "robot": sim.robot,
        "sim": sim,
        "world": sim.world,
        "world.left": sim.world.left,
        "sim.onboard": onboard,
        "sim.onboard.gyro": onboard.gyro,
        "sim.onboard.gyro_bus": onboard.gyro_bus,
        "sim.onboard.fit_sonar()": onboard.fit_sonar(16, 17),
        "sim.onboard.fit_i2c_device()": onboard.fit_i2c_device(18, 19, 0x29),
    }


def get_parameters(function):
    """Return each as "name" or "name=default", with a leading * if it is not positional."""
    return [
        "*" * (parameter.kind > parameter.POSITIONAL_OR_KEYWORD)
        + parameter.name
        + ("" if parameter.default is parameter.empty else f"={parameter.default!r}")
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]


def describe_member(value):
    """The parameters of a function or a constructor, and None for any other value."""
    function = value.__init__ if inspect.isclass(value) else value
    is_function = inspect.isfunction(function) or inspect.ismethod(function)
    return get_parameters(function) if is_function else None


def get_attributes(path, owner):
    names = [name for name in dir(owner) if not name.startswith("_") and hasattr(owner, name)]
    return {f"{path}.{name}": getattr(owner, name) for name in names}


def get_members(sim):
    members = {}
    for module in MODULES:
        for path, value in get_attributes(module, importlib.import_module(module)).items():
            # `trundle` re-exports its exceptions. What other modules import is not theirs.
            if getattr(value, "__module__", "").startswith(module):
                members[path] = value
                if inspect.isclass(value) and not issubclass(value, Exception):
                    members |= get_attributes(path, value)
    for path in SINGLE_NAMES:
        module, _, name = path.rpartition(".")
        members[path] = getattr(importlib.import_module(module), name)
    for path, owner in get_objects(sim).items():
        members |= get_attributes(path, owner)
    return {path: describe_member(value) for path, value in members.items()}


def get_commands():
    group = typer.main.get_command(app)
    return {
        name: {
            "argument_count": sum(parameter.opts[0][0] != "-" for parameter in command.params),
            "flags": [
                option
                for parameter in command.params
                for option in parameter.opts + parameter.secondary_opts
                if option[0] == "-"
            ],
        }
        for name, command in ({"": group} | group.commands).items()
    }


def get_surface():
    """Every candidate for release in this version, whether or not the manual shows it."""
    config = load_board("xrp-beta")
    with Simulation(config, world=PhysicsWorld(config)) as sim:
        # The simulator imports trundle.link.wifi, with its fake radio, only if this file exists.
        settings = {"format": 1, "network": "", "password": "", "hostname": ""}
        (sim.files / "wifi.json").write_text(json.dumps(settings | {"identity": "", "key": ""}))
        sim.power_cycle()
        keys = {
            "status": sorted(sim.robot.status()),
            "settings": sorted(sim.robot.settings()),
            "boards": list_shipped_boards(),
            "fixtures": [name for name, value in vars(pytest_plugin).items() if "ixture" in str(type(value))],
        }
        return {"members": get_members(sim), "commands": get_commands(), "keys": keys}


def read_manual_tokens(root):
    """The identifiers and flags in the user manual's code, the examples and `robot.help()`."""
    pages = [root / "README.md", *root.glob("docs/*.md")]
    text = "\n".join(page.read_text("utf-8") for page in pages if page.name not in DEVELOPER_PAGES)
    code = re.findall(r"^ *```.*?^ *```|`[^`]+`", text, re.M | re.S)
    for path in [*root.glob("examples/*.py"), *root.glob("firmware/trundle/**/help.*")]:
        code.append(path.read_bytes().decode(errors="ignore"))
    code.append((root / "firmware/boot.py").read_text("utf-8"))
    text = "\n".join(code)
    return {*re.findall(r"\w+", text), *re.findall(r"[\w-]+", text), *UNDOCUMENTED_NAMES}


def select_parameters(path, parameters, manual_tokens):
    """A parameter whose name is not shown becomes "_", which pins only its position.

    Trailing optional ones are dropped.
    """
    selected, selected_count = [], 0
    for parameter in parameters:
        name, has_default, _ = parameter.lstrip("*").partition("=")
        is_shown = name in manual_tokens and f"{path}({name})" not in HOMONYMS
        selected.append(parameter if is_shown else "_")
        if is_shown or not has_default:
            selected_count = len(selected)
    return selected[:selected_count]


def select_documented(surface, manual_tokens):
    return {
        "members": {
            path: parameters and select_parameters(path, parameters, manual_tokens)
            for path, parameters in surface["members"].items()
            if path.rpartition(".")[2] in manual_tokens and path not in HOMONYMS
        },
        "commands": {
            name: command | {"flags": [flag for flag in command["flags"] if flag in manual_tokens]}
            for name, command in surface["commands"].items()
        },
        "keys": {name: [key for key in keys if key in manual_tokens] for name, keys in surface["keys"].items()},
    }


def format_surface(surface):
    """JSON with one entry a line."""
    sections = [
        f' "{section}": {{\n'
        + ",\n".join(f'  "{name}": {json.dumps(value)}' for name, value in entries.items())
        + "\n }"
        for section, entries in surface.items()
    ]
    return "{\n" + ",\n".join(sections) + "\n}"


if __name__ == "__main__":
    manual_tokens = read_manual_tokens(Path(trundle.__file__).parents[2])
    print(format_surface(select_documented(get_surface(), manual_tokens)))

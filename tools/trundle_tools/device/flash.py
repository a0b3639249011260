"""Installs the firmware in an order that lets a second flash repair any interruption."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn

from trundle import __version__
from trundle import _chips as chips
from trundle.config import validate_config
from trundle.errors import ConfigError
from trundle_tools.device import usb_drive
from trundle_tools.device.bundle import build_bundle, compile_text, get_mpy_format
from trundle_tools.device.changes import (
    GUARD,
    GUARD_PATH,
    MANIFEST_PATH,
    PACKAGE_PATH,
    InstallOptions,
    InstallPlan,
    choose_backup_name,
    parse_config,
    plan_install,
)
from trundle_tools.device.link import STOP_CODE, BoardError, Link, LinkError, connect
from trundle_tools.device.program import start_robot
from trundle_tools.device.storage import PARTIAL_PATH, BoardStorage, DirectoryStorage, Storage
from trundle_tools.errors import UserError
from trundle_tools.resources import FIRMWARE_PACKAGE_DIR

Config = dict[str, Any]
# Supplies the default config when there is neither a board file nor an installed robot.json.
ConfigFactory = Callable[[], Config]

_MIN_MICROPYTHON_VERSION = (1, 25)
# Keyed by the architecture codes of py/persistentcode.h. Every ARMv7 build runs armv7m code.
_ARCHITECTURES = {4: "armv6m", 10: "xtensawin", 11: "rv32imc"} | dict.fromkeys(range(5, 9), "armv7m")
_STAGED_SUFFIX = ".trundle-new"
# These names shadow the firmware, because MicroPython searches the root directory before /lib.
_SHADOWING_NAMES = ("trundle/", "trundle.py", "trundle.mpy")


def flash_board(
    port: str | None, config: Config | None, get_default_config: ConfigFactory, options: InstallOptions, compiled: bool
) -> None:
    with connect(port) as link:
        version, machine, mpy_code = _identify_board(link)
        print(f"Found {machine}, MicroPython {_format_version(version)}, on {link.port}.")
        usb_drive.require_unmounted(link.port, machine, options.confirm)
        link.soft_reset()
        # The user's boot.py may have started the robot, and a slow write would expire its watchdog.
        with contextlib.suppress(BoardError):
            link.execute_code(STOP_CODE)
        storage = BoardStorage(link)
        _recover_staged_files(storage)
        has_board_file = config is not None
        config = config or _read_installed_config(storage) or get_default_config()
        _require_compatible_config(config, machine)
        bundle = _build_bundle_for_board(config, version, mpy_code, compiled)
        try:
            _rename_shadowing_files(storage)
            _install_bundle(storage, bundle, options, has_board_file)
        except LinkError as error:
            raise LinkError(f"{error}. Then flash again, which finishes the job.") from None
        except KeyboardInterrupt:
            print("Interrupted. Flash again to finish the job.")
            raise
        link.soft_reset()
        _verify_startup(link)
    if usb_drive.has_drive(machine):
        print(usb_drive.RESET_NOTICE)
    print(f"Trundle {__version__} is installed and starts. Next: `trundle repl`, robot.check()")


def flash_directory(
    output_directory: Path,
    config: Config | None,
    get_default_config: ConfigFactory,
    options: InstallOptions,
    compiled: bool,
) -> None:
    if (output_directory / PACKAGE_PATH).resolve() == FIRMWARE_PACKAGE_DIR:
        raise UserError(f"{output_directory / PACKAGE_PATH} is the firmware's own source: name another folder")
    storage = DirectoryStorage(output_directory)
    _recover_staged_files(storage)
    has_board_file = config is not None
    config = config or _read_installed_config(storage) or get_default_config()
    _install_bundle(storage, build_bundle(config, compiled), options, has_board_file)
    try:
        compile_text((output_directory / "boot.py").read_bytes(), "boot.py", "armv6m")
    except UserError as error:
        raise UserError(
            "boot.py does not run, so a reset would leave the motors on. Mend your part of it, and "
            f"save it as UTF-8: {error}"
        ) from None
    for name in set(_SHADOWING_NAMES).intersection(storage.list_root()):
        print(f"Do not upload {output_directory / name}: it would hide the firmware.")
    print(f"Upload boot.py, main.py, robot.json and lib from {output_directory} to the top of the board.")


def _identify_board(link: Link) -> tuple[tuple[int, ...], str, int]:
    link.execute_code("from sys import implementation as _i")
    name, version, mpy_code = link.evaluate_expression("_i.name, _i.version[:3], getattr(_i, '_mpy', 0)")
    if name != "micropython" or version < _MIN_MICROPYTHON_VERSION:
        raise UserError(
            f"the board runs {name} {_format_version(version)}, and Trundle needs MicroPython "
            f"{_format_version(_MIN_MICROPYTHON_VERSION)} or later: get it from micropython.org/download"
        )
    return version, link.evaluate_expression("__import__('os').uname().machine"), mpy_code


def _require_compatible_config(config: Config, machine: str) -> None:
    if not chips.matches_machine(config["chip"], machine):
        raise UserError(
            f"{config['name']} is for an {config['chip']}, but this is a {machine}: "
            "choose a board file for it from `trundle boards`. Nothing was changed."
        )
    try:
        validate_config(config, machine_name=machine)
    except ConfigError as error:
        raise UserError(f"{error}.\nMend the board file, and name it with --board. Nothing was changed.") from None


def _format_version(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))


def _build_bundle_for_board(
    config: Config, version: tuple[int, ...], mpy_code: int, compiled: bool
) -> dict[str, bytes]:
    architecture = _ARCHITECTURES.get(mpy_code >> 10 & 0xF)
    if architecture is None:
        raise UserError(
            "this build of MicroPython cannot run native code, which Trundle needs: "
            "install the stock one from micropython.org/download"
        )
    if compiled and mpy_code & 0x3FF != get_mpy_format():
        print("This MicroPython reads another .mpy format, so it gets the source instead.")
        compiled = False
    if not compiled and architecture == "xtensawin" and version < (1, 26):
        raise UserError(
            "MicroPython 1.25 miscompiles Trundle's source on this chip: leave out --source, or install 1.26 or later"
        )
    return build_bundle(config, compiled, architecture=architecture)


def _read_installed_config(storage: Storage) -> Config | None:
    if "robot.json" not in storage.list_root():
        return None
    config = parse_config(storage.read_file("robot.json"))
    if config is None:
        raise UserError("the robot.json already there is not usable: name your robot with --board")
    return config


def _recover_staged_files(storage: Storage) -> None:
    """Complete or remove the temporary files that an interrupted install left."""
    names = storage.list_root()
    for name in names:
        if name.endswith(_STAGED_SUFFIX) and name.removesuffix(_STAGED_SUFFIX) not in names:
            storage.rename_path(name, name.removesuffix(_STAGED_SUFFIX))
        elif name.endswith(_STAGED_SUFFIX) or name == PARTIAL_PATH:
            storage.remove_path(name)


def _rename_shadowing_files(storage: Storage) -> None:
    names = storage.list_root()
    for name in _SHADOWING_NAMES:
        if name in names:
            backup_name = choose_backup_name(name.rstrip("/"), names)
            storage.rename_path(name, backup_name)
            print(f"/{name} would hide the firmware, so it is now /{backup_name}.")


def _install_bundle(storage: Storage, bundle: dict[str, bytes], options: InstallOptions, has_board_file: bool) -> None:
    plan = plan_install(storage, bundle, options, has_board_file)
    steps = _list_install_steps(plan, bundle)
    console = Console(stderr=True)
    columns = ("Copying", BarColumn(), DownloadColumn(), TimeRemainingColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("", total=sum(len(data or b"") for _, data in steps))
        for path, data in steps:
            if data is None:
                storage.remove_path(path)
                continue
            # FAT deletes the target before renaming onto it. Stage root files, so that a power loss
            # at that moment leaves a copy that is known to be complete.
            staged_path = path + _STAGED_SUFFIX if path in plan.root_files else path
            storage.write_file(staged_path, data, lambda size: progress.advance(task, size))
            if staged_path != path:
                storage.rename_path(staged_path, path)
    changed_count = len(plan.modules) + len(plan.root_files)
    print(f"Copied {changed_count} of {len(bundle)} files." if changed_count else "No file needed copying.")
    for note in plan.notes:
        print(note)


def _list_install_steps(plan: InstallPlan, bundle: dict[str, bytes]) -> list[tuple[str, bytes | None]]:
    """Return the ordered (path, data) operations of `plan`. None as data removes the path."""
    steps: list[tuple[str, bytes | None]] = list(plan.backups.items())
    if plan.modules or plan.stale_paths:
        steps.append((GUARD_PATH, GUARD))
        # Remove first: a Pico W lacks the capacity for both the old and the new firmware.
        steps += [(path, None) for path in plan.stale_paths if path != GUARD_PATH]
        steps += [(path, data) for path, data in plan.modules.items() if path != GUARD_PATH]
    steps += plan.root_files.items()
    if plan.manifest:
        steps.append((MANIFEST_PATH, plan.manifest))
    if plan.modules or plan.stale_paths:
        steps.append((GUARD_PATH, bundle.get(GUARD_PATH)))
    return steps


def _verify_startup(link: Link) -> None:
    has_run_make_safe = link.evaluate_expression("'trundle.hal.safe' in __import__('sys').modules")
    try:
        link.execute_code("import trundle.robot")
    except BoardError as error:
        raise UserError(f"the firmware is copied but does not import:\n{error.traceback}") from None
    if not has_run_make_safe:
        raise UserError(
            "the firmware is copied, but boot.py does not run, so a reset would leave the motors "
            "on. Mend the syntax error in it: Ctrl-D in `trundle repl` shows where"
        )
    start_robot(link)

"""Plans the changes of an install. The user's files are preserved or backed up, never lost."""

import itertools
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from trundle.config import validate_config
from trundle.starter import split_boot
from trundle_tools.device import xrpcode
from trundle_tools.device.bundle import get_firmware_sources, serialize_config, strip_firmware_source
from trundle_tools.device.link import LinkError
from trundle_tools.device.migrations import MIGRATION_NOTE, migrate_config
from trundle_tools.device.storage import Storage, compute_digest
from trundle_tools.errors import UserError

PACKAGE_PATH = "lib/trundle/"
# The manifest holds the digests of main.py and robot.json as flashed; a mismatch is a user edit. It
# also lists robot.json's sections, to distinguish a section the user removed from a new one.
MANIFEST_PATH = PACKAGE_PATH + "flashed.json"
_MANIFEST_FORMAT = 1
_MAX_SHOWN_DIFFERENCES = 8
# Every module of every release. Any other source file that the firmware lacks is the user's.
_RELEASED_NAMES = Path(__file__).with_name("released_modules.txt").read_text("utf-8").split()
_RELEASED_PATHS = {f"{PACKAGE_PATH}{name}.py" for name in _RELEASED_NAMES}
# GUARD replaces the package's __init__ during an update, so that mixed versions cannot start.
GUARD_PATH = PACKAGE_PATH + "__init__.py"
GUARD = b"""\
def start(config=None):
    raise RuntimeError("the last flash was interrupted: run `trundle flash` again")
"""


@dataclass
class InstallOptions:
    replace_main: bool = False
    replace_config: bool = False
    confirm: Callable[[str], bool] | None = None  # None in a non-interactive session
    program: bytes | None = None  # source to install as main.py


@dataclass
class InstallPlan:
    backups: dict[str, bytes] = field(default_factory=dict)
    modules: dict[str, bytes] = field(default_factory=dict)
    stale_paths: list[str] = field(default_factory=list)
    root_files: dict[str, bytes] = field(default_factory=dict)
    manifest: bytes | None = None
    notes: list[str] = field(default_factory=list)


def parse_config(data: bytes) -> dict[str, Any] | None:
    """Return the validated configuration in robot.json's `data`, or None if it is invalid."""
    try:
        return validate_config(json.loads(data))
    except ValueError:
        return None


def choose_backup_name(name: str, existing_names: list[str]) -> str:
    names = (f"{name}.bak{number if number > 1 else ''}" for number in itertools.count(1))
    return next(name for name in names if name not in existing_names and name + "/" not in existing_names)


def plan_install(
    storage: Storage, bundle: dict[str, bytes], options: InstallOptions, has_board_file: bool = True
) -> InstallPlan:
    """Plan an install without writing to `storage`. `has_board_file` is True with --board."""
    return _Planner(storage, bundle, options, has_board_file).plan


class _Planner:
    def __init__(
        self, storage: Storage, bundle: dict[str, bytes], options: InstallOptions, has_board_file: bool
    ) -> None:
        self._storage, self._bundle, self._options = storage, bundle, options
        self._root_names, self._package_digests = storage.list_root(), storage.hash_tree(PACKAGE_PATH)
        self._manifest = self._read_manifest()
        self.plan = InstallPlan()
        self._plan_modules()
        self._plan_boot()
        self._plan_config(has_board_file)
        self._plan_migration()
        if options.program is None:
            self._plan_editable_file("main.py", self._decide_main_replacement)
        else:
            self._plan_program(options.program)
        manifest = json.dumps({**self._manifest, "format": _MANIFEST_FORMAT}, sort_keys=True).encode()
        if compute_digest(manifest) != self._package_digests.get(MANIFEST_PATH):
            self.plan.manifest = manifest
        if "robot.json" in self.plan.root_files and "calibration.json" in self._root_names:
            self.plan.notes.append(
                "Kept calibration.json, which still applies to the values you have not edited. "
                "If this is now a different robot, delete it."
            )

    def _read_manifest(self) -> dict[str, Any]:
        try:
            manifest = (
                json.loads(self._storage.read_file(MANIFEST_PATH)) if MANIFEST_PATH in self._package_digests else {}
            )
        except (json.JSONDecodeError, UnicodeDecodeError):
            return {}
        is_valid = isinstance(manifest, dict) and manifest.get("format") == _MANIFEST_FORMAT
        return manifest if is_valid else {}

    def _back_up_file(self, path: str, data: bytes, reason: str) -> None:
        name = choose_backup_name(path, [*self._root_names, *self._package_digests])
        self.plan.backups[name] = data
        self.plan.notes.append(f"{reason} The old one is now {name}.")

    def _plan_modules(self) -> None:
        bundled_modules = {path: data for path, data in self._bundle.items() if path.startswith(PACKAGE_PATH)}
        self.plan.modules = {
            path: data
            for path, data in bundled_modules.items()
            if compute_digest(data) != self._package_digests.get(path)
        }
        # MicroPython imports a directory in preference to a .py file, and .py in preference to
        # .mpy.
        sources = {path.replace(".mpy", ".py") for path in bundled_modules} | _RELEASED_PATHS
        stale_paths = [
            path
            for path in self._package_digests
            if path not in bundled_modules and (path.endswith(".mpy") or path in sources)
        ]
        self._back_up_patches(stale_paths)
        retained_paths = [*bundled_modules, *self.plan.backups]
        retained_paths += [path for path in self._package_digests if path not in stale_paths and not path.endswith("/")]
        empty_directories = [
            path
            for path in self._package_digests
            if path.endswith("/") and not any(other.startswith(path) for other in retained_paths)
        ]
        self.plan.stale_paths = stale_paths + sorted(empty_directories, reverse=True)

    def _back_up_patches(self, stale_paths: list[str]) -> None:
        """Back up each modified .py file in `stale_paths` that shadows a .mpy file: it is a user patch."""
        sources = get_firmware_sources()
        for path in stale_paths:
            if path.endswith(".py") and path.removesuffix(".py") + ".mpy" in self._package_digests:
                name, originals = path.removeprefix("lib/"), [GUARD]
                if name in sources:  # as mip installs it, and as `--source` does
                    originals += [sources[name].read_bytes(), strip_firmware_source(name, sources)]
                if self._package_digests[path] not in map(compute_digest, originals):
                    self._back_up_file(path, self._storage.read_file(path), f"{path} hid the compiled module.")

    def _plan_boot(self) -> None:
        boot_section = self._bundle["boot.py"]
        old_data = self._storage.read_file("boot.py") if "boot.py" in self._root_names else b""
        old_section, user_code = split_boot(old_data)
        if old_data != boot_section + user_code:
            self.plan.root_files["boot.py"] = boot_section + user_code
        if old_section and old_section.split() != boot_section.split():
            self._back_up_file("boot.py", old_data, "Trundle's block in boot.py differed, and was renewed.")
        elif user_code and not old_section:
            self.plan.notes.append("Kept your boot.py, below a block that turns the motors off.")

    def _plan_config(self, has_board_file: bool) -> None:
        name = "robot.json"
        if not has_board_file and name in self._root_names:
            # The bundle's robot.json was derived from the board's, so its edits remain user edits.
            old_data, new_data = self._storage.read_file(name), self._bundle[name]
            if compute_digest(old_data) == self._manifest.get(name):
                self._manifest[name] = compute_digest(new_data)
            if old_data != new_data:
                self.plan.root_files[name] = new_data
        elif self._plan_editable_file(name, self._decide_config_replacement):
            config = json.loads(self._bundle[name])
            self._manifest["sections"] = [key for key in config if isinstance(config[key], dict)]

    def _plan_migration(self) -> None:
        """Correct released errors in whichever robot.json the board ends with: the new one, or the one it keeps."""
        name = "robot.json"
        old_data = self._storage.read_file(name) if name in self._root_names else b""
        data = self.plan.root_files.get(name, old_data)
        old_config, config = parse_config(old_data), parse_config(data)
        if config and (migrated := migrate_config(config)) != config:
            self.plan.root_files[name] = serialize_config(migrated)
            if self._manifest.get(name) == compute_digest(data):
                self._manifest[name] = compute_digest(self.plan.root_files[name])
        if any(each and migrate_config(each) != each for each in (old_config, config)):
            self.plan.notes.append(MIGRATION_NOTE)

    def _plan_editable_file(self, name: str, should_replace: Callable[[bytes], bool]) -> bool:
        """Plan a default file that the user may edit. Return False if the user's version stays.

        `should_replace` is called with the existing contents only if the user has edited them.
        """
        new_data = self._bundle[name]
        old_data = self._storage.read_file(name) if name in self._root_names else None
        is_unmodified = old_data is None or old_data == new_data or compute_digest(old_data) == self._manifest.get(name)
        if not (is_unmodified or (old_data is not None and should_replace(old_data))):
            return False
        self._manifest[name] = compute_digest(new_data)
        if old_data != new_data:
            self.plan.root_files[name] = new_data
        return True

    def _plan_program(self, program: bytes) -> None:
        """Install `program` as main.py. The manifest omits it, so later flashes preserve it."""
        old_data = self._storage.read_file("main.py") if "main.py" in self._root_names else None
        default_digests = (compute_digest(self._bundle["main.py"]), self._manifest.pop("main.py", None))
        if old_data != program:
            if old_data is not None and compute_digest(old_data) not in default_digests:
                self._back_up_file("main.py", old_data, "Replaced main.py.")
            self.plan.root_files["main.py"] = program
        self.plan.notes.append("Your program is main.py: it runs whenever the robot is switched on.")

    def _decide_main_replacement(self, old_data: bytes) -> bool:
        if self._options.replace_main:
            self._back_up_file("main.py", old_data, "Replaced main.py.")
        elif xrpcode_main := xrpcode.parse_xrpcode_main(old_data):
            return self._decide_xrpcode_replacement(old_data, xrpcode_main)
        elif b"trundle" in old_data:
            self.plan.notes.append("Kept your main.py.")
        else:
            self.plan.notes.append(
                "Kept your main.py, which does not use Trundle and still runs at power-on. "
                "--replace-main sets it aside."
            )
        return self._options.replace_main

    def _decide_xrpcode_replacement(self, old_data: bytes, main: xrpcode.XrpcodeMain) -> bool:
        if main.is_edited or (main.program and self._is_trundle_program(main.program)):
            reason = "has code of yours" if main.is_edited else f"runs {main.program}, which uses Trundle"
            self.plan.notes.append(
                f"Kept XRPCode's main.py, since it {reason}. It runs at power-on in place of "
                "Trundle's. --replace-main sets it aside."
            )
            return False
        self._back_up_file("main.py", old_data, "Replaced XRPCode's main.py, which gets in Trundle's way.")
        if main.program:
            self.plan.notes.append(f"{main.program} is untouched, but no longer runs at power-on.")
        if main.uses_bluetooth:
            self.plan.notes.append("XRPCode can now connect by cable only, not by Bluetooth.")
        self.plan.notes.append("XRPCode's Run button puts its main.py back: flash again after it.")
        return True

    def _is_trundle_program(self, program: str) -> bool:
        try:
            return b"trundle" in self._storage.read_file(program.lstrip("/"))
        except LinkError:
            raise
        except UserError:  # the file `program` no longer exists
            return False

    def _decide_config_replacement(self, old_data: bytes) -> bool:
        installed_config, bundled_config = parse_config(old_data), json.loads(self._bundle["robot.json"])
        if installed_config:
            # Neither a missing "radio", which version 0.1.0 did not store, nor a migrated value is a user edit.
            installed_config["radio"] = installed_config["radio"] or bundled_config["radio"]
            installed_config, bundled_config = migrate_config(installed_config), migrate_config(bundled_config)
        if installed_config == bundled_config:
            return True
        if installed_config is None or installed_config["chip"] != bundled_config["chip"]:
            self._back_up_file("robot.json", old_data, "robot.json was not usable here, and was replaced.")
            return True
        flashed_sections = self._manifest.get("sections")
        new_keys = (
            bundled_config.keys()
            - installed_config.keys()
            - set(map(str, flashed_sections if type(flashed_sections) is list else ()))
        )
        lines = list(
            _describe_differences(
                installed_config, {key: bundled_config[key] for key in bundled_config if key not in new_keys}
            )
        )
        if not lines:
            added_sections = " and ".join(f"[{key}]" for key in sorted(new_keys))
            self._back_up_file("robot.json", old_data, f"robot.json has gained the board file's {added_sections}.")
            return True
        if len(lines) > _MAX_SHOWN_DIFFERENCES:
            lines[_MAX_SHOWN_DIFFERENCES:] = [f"and {len(lines) - _MAX_SHOWN_DIFFERENCES} more"]
        edits = "robot.json has edits that the board file lacks:\n  " + "\n  ".join(lines)
        confirm = None if self._options.replace_config else self._options.confirm
        if self._options.replace_config or (confirm and confirm(f"{edits}\nReplace it?")):
            self._back_up_file("robot.json", old_data, "Replaced robot.json.")
            return True
        self.plan.notes.append(
            ("" if confirm else edits + "\n")
            + "Kept robot.json, so the board file was NOT applied. --replace-config applies it."
        )
        return False


def _describe_differences(
    installed_config: dict[str, Any], bundled_config: dict[str, Any], prefix: str = ""
) -> Iterator[str]:
    yield from (f"[{key}] is added" for key in installed_config if key not in bundled_config)
    for key, value in bundled_config.items():
        if key not in installed_config:
            yield f"[{key}] is removed"
        elif isinstance(value, dict):
            yield from _describe_differences(installed_config[key], value, f"{key}.")
        elif installed_config[key] != value:
            yield f"{prefix}{key} = {json.dumps(installed_config[key])} (board file: {json.dumps(value)})"

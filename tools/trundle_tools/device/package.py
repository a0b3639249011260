"""Writes firmware/package.json, for mip: `python -m trundle_tools.device.package`."""

import json

from trundle import __version__
from trundle_tools.device.bundle import HELP_FILE, get_firmware_sources
from trundle_tools.resources import BOOT_PY, MAIN_PY

PACKAGE_JSON = BOOT_PY.with_name("package.json")
_STARTER_FILES = [f"trundle/{name}.py" for name in ("__init__", "compat", "errors", "starter")]


def build_package_json() -> str:
    # trundle.starter and its imports come first, so that it can report an incomplete install.
    names = sorted([*get_firmware_sources(), HELP_FILE], key=lambda name: name not in _STARTER_FILES)
    pairs = [[name, name] for name in names]
    # mip overwrites without asking, so boot.py and main.py are installed as starter templates.
    pairs += [[f"trundle/{path.stem}.template", path.name] for path in (BOOT_PY, MAIN_PY)]
    urls = ",\n".join(f"    {json.dumps(pair)}" for pair in pairs)
    return f'{{\n  "version": "{__version__}",\n  "urls": [\n{urls}\n  ]\n}}\n'


if __name__ == "__main__":
    PACKAGE_JSON.write_text(build_package_json(), "utf-8", newline="\n")

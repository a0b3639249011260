import json
import shutil
import subprocess
import sys

import pytest

from trundle import starter
from trundle_tools.device.package import PACKAGE_JSON, build_package_json
from trundle_tools.resources import BOOT_PY, MAIN_PY


def test_package_json_matches_the_firmware():
    assert PACKAGE_JSON.read_text("utf-8") == build_package_json(), "run `python -m trundle_tools.device.package`"


@pytest.mark.parametrize("user_files", [{}, {"boot.py": b"import network\n", "main.py": b"mine = 1\n"}])
def test_after_mip_the_starter_adds_boot_and_main_and_keeps_the_users(tmp_path, user_files):
    for target, source in json.loads(build_package_json())["urls"]:
        assert target.startswith("trundle/") and ".." not in target
        (tmp_path / "lib" / target).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(PACKAGE_JSON.parent / source, tmp_path / "lib" / target)
    for name, data in user_files.items():
        (tmp_path / name).write_bytes(data)
    install_twice = "import trundle.starter as s" + f"; s.install({str(tmp_path)!r})" * 2
    subprocess.run([sys.executable, "-c", install_twice], cwd=tmp_path / "lib", check=True)
    assert (tmp_path / "boot.py").read_bytes() == BOOT_PY.read_bytes() + user_files.get("boot.py", b"")
    assert (tmp_path / "main.py").read_bytes() == user_files.get("main.py", MAIN_PY.read_bytes())


def test_without_templates_the_starter_changes_nothing(tmp_path):
    with pytest.raises(OSError, match="mip"):
        starter.install(str(tmp_path))
    assert not list(tmp_path.iterdir())


def test_after_mip_fills_the_storage_the_starter_says_to_flash(tmp_path):
    for target, source in json.loads(build_package_json())["urls"][:20]:
        (tmp_path / target).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(PACKAGE_JSON.parent / source, tmp_path / target)
    program = [sys.executable, "-S", "-c", "import trundle.starter as s; s.install('.')"]
    result = subprocess.run(program, cwd=tmp_path, capture_output=True, text=True)
    assert "storage filled up during `mip install`, run `trundle flash`" in result.stderr

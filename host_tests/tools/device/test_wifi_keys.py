"""Keys stored by version 0.1.0 are found on each operating system."""

import inspect
import sys

import pytest
import typer
from platformdirs.macos import MacOS
from platformdirs.unix import Unix
from platformdirs.windows import Windows

from trundle_tools.wifi.keys import delete_key, load_key, save_key


@pytest.mark.parametrize(
    ("platform", "directories", "xdg_config_home", "old_directory", "new_directory"),
    [
        ("linux", Unix, None, ".config", ".config"),
        ("linux", Unix, "xdg", "xdg", "xdg"),
        ("darwin", MacOS, None, "Library/Application Support", "Library/Application Support"),
        ("darwin", MacOS, "xdg", "Library/Application Support", "xdg"),
        ("win32", Windows, None, "CSIDL_APPDATA", "CSIDL_APPDATA"),
    ],
)
def test_existing_keys_are_found(
    tmp_path, monkeypatch, platform, directories, xdg_config_home, old_directory, new_directory
):
    old_path = tmp_path / old_directory / "trundle/keys/01.json"
    old_path.parent.mkdir(parents=True)
    old_path.write_text('{"format": 1, "key": "abcd"}')
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("APPDATA", str(tmp_path / "CSIDL_APPDATA"))
    monkeypatch.delenv("XDG_CONFIG_HOME", raising=False)
    if xdg_config_home:
        monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / xdg_config_home))
    monkeypatch.setattr(sys, "platform", platform)
    monkeypatch.setattr(inspect.getmodule(typer.get_app_dir), "WIN", platform == "win32")
    monkeypatch.setattr("platformdirs.PlatformDirs", directories)
    monkeypatch.setattr("platformdirs.windows.get_win_folder", lambda name: str(tmp_path / name))

    assert load_key(b"\x01") == b"\xab\xcd"
    delete_key(b"\x01")
    save_key(b"\x02", b"\xef")
    assert list(tmp_path.rglob("*.json")) == [tmp_path / new_directory / "trundle/keys/02.json"]

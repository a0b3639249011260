"""The two install targets: a board's filesystem, and a directory on the host.

Paths are relative to the root, and a directory's path ends in a slash.
"""

import ast
import base64
import contextlib
import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Protocol

from trundle_tools.device.link import BoardError, Link, LinkError
from trundle_tools.errors import UserError

ProgressCallback = Callable[[int], object]
PARTIAL_PATH = "trundle-flash.part"
_CHUNK_BYTES = 1536

_BOARD_HELPER_CODE = """\
import binascii, hashlib, os
def _list_names(directory):
    return [entry[0] + ('/' if entry[1] == 0x4000 else '') for entry in os.ilistdir(directory.rstrip('/') or '/')]
def _hash_file(path):
    hasher = hashlib.sha256()
    with open(path, 'rb') as file:
        while True:
            data = file.read(512)
            if not data:
                return binascii.hexlify(hasher.digest()).decode()
            hasher.update(data)
def _print_tree(directory):
    try:
        names = _list_names(directory)
    except OSError:
        return
    print('\\x1e%r\\x1e' % ((directory[1:], ''),))
    for name in names:
        path = directory + name
        if name[-1] == '/':
            _print_tree(path)
        else:
            print('\\x1e%r\\x1e' % ((path[1:], _hash_file(path)),))
def _read_chunk(path, start, size):
    with open(path, 'rb') as file:
        file.seek(start)
        return file.read(size)
def _make_parents(path):
    directory = ''
    for name in path.split('/')[1:-1]:
        directory += '/' + name
        try:
            os.stat(directory)
        except OSError:
            os.mkdir(directory)
"""


def compute_digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


class Storage(Protocol):
    def list_root(self) -> list[str]:
        """Return the names of the entries in the root directory."""

    def hash_tree(self, directory: str) -> dict[str, str]:
        """Map `directory` and each path under it to its digest, which is "" for a directory."""

    def read_file(self, path: str) -> bytes: ...

    def write_file(self, path: str, data: bytes, on_progress: ProgressCallback) -> None:
        """Write `data` to `path` atomically, calling `on_progress` with each chunk's size."""

    def rename_path(self, old_path: str, new_path: str) -> None: ...

    def remove_path(self, path: str) -> None: ...


class BoardStorage:
    def __init__(self, link: Link) -> None:
        self._link = link
        link.execute_code(_BOARD_HELPER_CODE)

    def list_root(self) -> list[str]:
        return list(self._link.evaluate_expression("_list_names('/')"))

    def hash_tree(self, directory: str) -> dict[str, str]:
        # Print one entry at a time: a full list would fragment the board's heap too much to reply.
        output = self._link.execute_code(f"_print_tree({_quote_absolute_path(directory)})")
        try:
            return dict(map(ast.literal_eval, output.split("\x1e")[1::2]))
        except (SyntaxError, TypeError, ValueError):
            raise LinkError(f"garbled reply from {self._link.port}: {output[:80]!r}") from None

    def read_file(self, path: str) -> bytes:
        data = b""
        while True:
            chunk: bytes = self._link.evaluate_expression(
                f"_read_chunk({_quote_absolute_path(path)}, {len(data)}, {_CHUNK_BYTES})"
            )
            data += chunk
            if len(chunk) < _CHUNK_BYTES:
                return data

    def write_file(self, path: str, data: bytes, on_progress: ProgressCallback) -> None:
        partial_path = _quote_absolute_path(PARTIAL_PATH)
        try:
            self._link.execute_code(f"_make_parents({_quote_absolute_path(path)})\n_file = open({partial_path}, 'wb')")
            for start in range(0, len(data), _CHUNK_BYTES):
                chunk = data[start : start + _CHUNK_BYTES]
                self._link.execute_code(f"_file.write(binascii.a2b_base64({base64.b64encode(chunk)!r}))")
                on_progress(len(chunk))
            written_digest = self._link.evaluate_expression(f"_file.close() or _hash_file({partial_path})")
        except BoardError as error:
            if "ENOSPC" not in str(error) and not str(error).endswith("OSError: 28"):
                raise
            with contextlib.suppress(BoardError):
                self._link.execute_code(f"try:\n _file.close()\nfinally:\n os.remove({partial_path})")
            is_source = path.startswith("lib/") and path.endswith(".py")
            remedy = "leave out --source, or " * is_source + "delete some of your files"
            raise UserError(f"the board has no room for {path}: {remedy}, then flash again") from None
        if written_digest != compute_digest(data):
            raise UserError(f"{path} was damaged on its way: flash again, or try another cable")
        self.rename_path(PARTIAL_PATH, path)

    def rename_path(self, old_path: str, new_path: str) -> None:
        self._link.execute_code(
            f"os.rename({_quote_absolute_path(old_path.rstrip('/'))}, {_quote_absolute_path(new_path)})"
        )

    def remove_path(self, path: str) -> None:
        function_name = "rmdir" if path.endswith("/") else "remove"
        self._link.execute_code(f"os.{function_name}({_quote_absolute_path(path.rstrip('/'))})")


def _quote_absolute_path(path: str) -> str:
    """Return `path` as an absolute path literal, because boot.py may have changed directory."""
    return repr("/" + path)


class DirectoryStorage:
    def __init__(self, root: Path) -> None:
        self._root = root
        with self._translate_os_errors():
            root.mkdir(parents=True, exist_ok=True)

    @contextlib.contextmanager
    def _translate_os_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise UserError(f"cannot write to the folder {self._root}: {error.filename}: {error.strerror}") from None

    def _get_relative_path(self, path: Path) -> str:
        return path.relative_to(self._root).as_posix() + "/" * path.is_dir()

    def list_root(self) -> list[str]:
        with self._translate_os_errors():
            return [self._get_relative_path(path) for path in self._root.iterdir()]

    def hash_tree(self, directory: str) -> dict[str, str]:
        tree_root = self._root / directory
        with self._translate_os_errors():
            return {
                self._get_relative_path(path): "" if path.is_dir() else compute_digest(path.read_bytes())
                for path in ([tree_root, *tree_root.rglob("*")] if tree_root.is_dir() else [])
            }

    def read_file(self, path: str) -> bytes:
        with self._translate_os_errors():
            return (self._root / path).read_bytes()

    def write_file(self, path: str, data: bytes, on_progress: ProgressCallback) -> None:
        with self._translate_os_errors():
            (self._root / path).parent.mkdir(parents=True, exist_ok=True)
            (self._root / PARTIAL_PATH).write_bytes(data)
        self.rename_path(PARTIAL_PATH, path)
        on_progress(len(data))

    def rename_path(self, old_path: str, new_path: str) -> None:
        with self._translate_os_errors():
            (self._root / old_path).replace(self._root / new_path)

    def remove_path(self, path: str) -> None:
        with self._translate_os_errors():
            (Path.rmdir if path.endswith("/") else Path.unlink)(self._root / path)

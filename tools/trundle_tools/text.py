"""Decodes user files to text. All encoding detection is in this module."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO

import charset_normalizer

from trundle_tools.errors import UserError

_CHUNK_CHARACTERS = 2**18
_SAMPLE_BYTES = 2**20  # detection holds its input and the decoded text in memory
# Keys and numbers are ASCII, so decoding another code page as cp1252 corrupts only free text.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]


def read_text(path: Path, max_bytes: int) -> str:
    """Return the file's text with LF line endings, detecting its encoding."""
    with open_text(path, max_bytes) as file:
        return "".join(read_chunks(file))


@contextmanager
def open_text(path: Path, max_bytes: int) -> Iterator[TextIO]:
    """Like `read_text`, but yield the open file, to be read incrementally with `read_chunks`."""
    try:
        with path.open("rb") as raw_file:
            file: BinaryIO = raw_file
            size_bytes = path.stat().st_size
            if not path.is_file():  # a pipe can be read only once, and has no size
                file = io.BytesIO(raw_file.read(max_bytes + 1))
                size_bytes = len(file.getvalue())
            if size_bytes > max_bytes:
                raise UserError(f"{path} is over the limit of {max_bytes / 1e6:g} MB for such a file")
            sample = file.read(_SAMPLE_BYTES)
            if size_bytes > _SAMPLE_BYTES:  # do not end inside a UTF-8 sequence
                sample = sample.rstrip(bytes(range(0x80, 0x100)))
            # Beyond the sample, a byte that does not decode becomes U+FFFD, which no number contains.
            with io.TextIOWrapper(file, _detect_encoding(sample, path), "replace") as text:
                yield text
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None


def read_chunks(file: TextIO) -> Iterator[str]:
    """Yield the whole text from its start, in chunks that end at a line boundary."""
    file.seek(0)
    # The first chunk is smaller, since callers scan it line by line for a header.
    chunk = file.read(_CHUNK_CHARACTERS // 8).lstrip("\ufeff")
    while chunk:
        yield chunk + file.readline()
        chunk = file.read(_CHUNK_CHARACTERS)


def _detect_encoding(data: bytes, path: Path) -> str:
    # chunk_size=0 disables scoring, which is tuned for prose and misreads short UTF-8 files that
    # have symbols or terminal escapes. The first that decodes is used: a byte-order mark's, UTF-8, cp1252.
    match = charset_normalizer.from_bytes(
        data, steps=1, chunk_size=0, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    ).best()
    if match is None or "\0" in str(match):
        raise UserError(f"{path} is not a text file in a known encoding: save it as UTF-8")
    return match.encoding

"""Short files decode exactly, or are rejected."""

import pytest

from trundle_tools.errors import UserError
from trundle_tools.text import read_text

TEXTS = ["", "a\n", "90°\n", "# 5 µs\n0,0\n", "66µs 2° ±4°\n", "\x1b[0m>>> \n0,0,0\n"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [(text, encoding) for text in TEXTS for encoding in ENCODINGS]
    + [('print("°█")\n', "utf-8"), ("\ufeff90°\n", "utf-16-be")],
)
def test_a_short_file_decodes_exactly(tmp_path, text, encoding):
    (tmp_path / "file").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "file", 1000) == text.lstrip("\ufeff")


@pytest.mark.parametrize("data", [b"\x89PNG\r\n\x1a\n\0\0\0\r", b"\x81\x8d", "0,0\n".encode("utf-16-le")])
def test_binary_data_and_utf_16_without_a_bom_are_rejected(tmp_path, data):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(UserError, match="save it as UTF-8"):
        read_text(tmp_path / "file", 1000)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("prefix", ["", "x"])
def test_a_file_longer_than_the_sample_is_read_whole(tmp_path, encoding, prefix):
    text = prefix + "1 °\n" * 100_001 + "°µ" * 300_000 + "\n"
    (tmp_path / "long.csv").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "long.csv", 10**7) == text

"""Splits a log's text into lines, removing terminal escape codes, prompts and timestamps."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from trundle_tools.errors import UserError

MAX_TITLE_LINES = 200
_MAX_LINE_CHARACTERS = 10_000
_TERMINAL_CODE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_TRACEBACK = "Traceback (most recent"
_EXCEPTION = re.compile(r"[\w.]*(Error|Exception|Interrupt|Fault)\b")
_PROMPTS = (">>>", _TRACEBACK)
_REPL_CALL = re.compile(r"\s*>>>.*\w\(")
_NON_BATCH_MARKERS = (*_PROMPTS, "\x1b", "#", "−")
_BLANK_CHARACTERS = ' \t,;"\xa0'
TIMESTAMP_SEPARATOR = " -> "  # follows the Arduino serial monitor's timestamp
_TIMESTAMP = re.compile(r"\s*(\d\d?:\d\d:\d\d(?:[.:]\d+)?) ->(?: |$)")


class Line(NamedTuple):
    number: int
    text: str
    after_prompt: bool = False  # follows a prompt, so may be REPL output and not a corrupt row
    is_terminated: bool = True  # ends in a line break, so is not truncated
    timestamp: str = ""
    is_code: bool = False  # part of a traceback, or a call typed at the >>> prompt

    @property
    def is_comment(self) -> bool:
        return self.text.lstrip().startswith("#")


class Batch(NamedTuple):
    """Lines that need no cleaning and can be parsed in bulk. Never a log's first or last line."""

    number: int
    texts: list[str]

    def iter_lines(self) -> Iterator[Line]:
        for line_number, text in enumerate(self.texts, self.number):
            timestamp, text = _split_timestamp(text)
            if text.strip(_BLANK_CHARACTERS):
                yield Line(line_number, text, timestamp=timestamp)


def _split_timestamp(text: str) -> tuple[str, str]:
    match = _TIMESTAMP.match(text) if "->" in text else None
    return (match[1], text[match.end() :]) if match else ("", text)


def iter_nonblank_lines(chunks: Iterable[str], name: str, is_row: Callable[[str], bool]) -> Iterator[Line | Batch]:
    """Yield the non-blank lines of `chunks`.

    Each chunk except the last must end in a line break.
    """
    after_prompt, in_traceback, line_number, nonblank_count = False, False, 0, 0
    for chunk in chunks:
        texts = chunk.removesuffix("\n").split("\n")
        last_line_number = line_number + len(texts)
        if (
            nonblank_count >= MAX_TITLE_LINES
            and len(texts) > 1
            and not after_prompt
            and not any(marker in chunk for marker in _NON_BATCH_MARKERS)
            and max(map(len, texts)) <= _MAX_LINE_CHARACTERS
            and _split_timestamp(texts[-1])[1].strip(_BLANK_CHARACTERS)
        ):
            yield Batch(line_number + 1, texts[:-1])
            line_number, texts = last_line_number - 1, texts[-1:]
        for text in texts:
            line_number += 1
            if len(text) > _MAX_LINE_CHARACTERS:
                raise UserError(f"{name}, line {line_number}: over the limit of {_MAX_LINE_CHARACTERS:,} characters")
            if "\x1b" in text:
                text = _TERMINAL_CODE.sub("", text)
            timestamp, text = _split_timestamp(text.replace("−", "-"))
            after_prompt = after_prompt or text.lstrip().startswith(_PROMPTS)
            # A prompt can follow a truncated row without a line break.
            ends_in_prompt = ">>>" in text
            is_code = ends_in_prompt and bool(_REPL_CALL.match(text))
            if ends_in_prompt:
                text = text.strip().removeprefix(">>>").partition(">>>")[0]
            if text.strip(_BLANK_CHARACTERS):
                is_terminated = not ends_in_prompt and (line_number < last_line_number or chunk.endswith("\n"))
                is_exception = in_traceback and bool(_EXCEPTION.match(text))
                is_frame = in_traceback and text.startswith("  ") and not is_row(text)
                in_traceback = is_frame or text.startswith(_TRACEBACK)
                is_code = is_code or in_traceback or is_exception
                yield Line(line_number, text, after_prompt, is_terminated, timestamp, is_code)
                nonblank_count += 1
                after_prompt = after_prompt and not is_row(text)
            after_prompt = after_prompt or ends_in_prompt

"""Extracts code blocks and commands from the manual."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
CODE_BLOCK_PATTERN = re.compile(r"^```(\w+)\n(.*?)^```", re.M | re.S)


def find_code_blocks(text, *languages):
    """Return (language, code) for each fenced code block in one of `languages`."""
    return [match for match in CODE_BLOCK_PATTERN.findall(text) if match[0] in languages]


def find_commands(text, needs=""):
    """Return the arguments of the `trundle` lines in sh blocks whose `# needs` equals `needs`."""
    lines = "".join(code for _, code in find_code_blocks(text, "sh")).replace("\\\n", "").splitlines()
    return [
        shlex.split(line, comments=True)[1:]
        for line in lines
        if line.startswith("trundle ") and line.partition("# needs ")[2] == needs
    ]

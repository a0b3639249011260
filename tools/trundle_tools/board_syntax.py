"""Parses a board file, and adds the source line to syntax and validation errors."""

import json
import re
import tomllib
from dataclasses import dataclass
from typing import Any

from trundle.config import SCHEMA
from trundle.errors import ConfigError

_MAX_QUOTED_CHARACTERS = 120
_TOML_POSITION = re.compile(r"(.*) \(at line (\d+), column (\d+)\)")
_HEADING = re.compile(r"\s*\[\s*[\"']?([\w.]+)[\"']?\s*\]\s*(#.*)?$")
_SETTING = re.compile(r"\s*[\"']?([\w.]+)[\"']?\s*[=:]\s*([^#]*)")
_DOTTED_SETTING = re.compile(r"\b(\w+)\.(\w+)\s*=\s*([^\s#]+)")
_JSON_TOKEN = re.compile(r'("(?:[^"\\]|\\.)*")(\s*:)?|[{}]')


@dataclass
class BoardText:
    text: str
    is_json: bool

    def __post_init__(self) -> None:
        self._lines = self.text.split("\n")
        self._line_numbers = _index_json_lines(self.text) if self.is_json else _index_toml_lines(self._lines)

    def parse_document(self) -> Any:
        """Return the parsed document, or raise a ConfigError for the first syntax error."""
        try:
            return self._parse_json() if self.is_json else self._parse_toml()
        except RecursionError:
            raise ConfigError("its brackets are nested too deeply for a board file") from None

    def locate_problem(self, problem: str) -> str:
        """Return the validator's message `problem`, prefixed with its source line if there is one."""
        name = problem.split(" ", 1)[0]
        key = name.rpartition(".")[2]
        if "is not a known key" in problem and (advice := self._explain_dotted_keys(name)):
            return advice
        if name not in self._line_numbers:
            return problem
        if "move it under" in problem and key in SCHEMA["right"]:
            problem = f"{key} belongs under [left] or [right], in place of any {key} line there"
        return self._format_error(self._line_numbers[name][-1], problem)

    def _format_error(self, line_number: int, message: str) -> str:
        line = "".join(
            char if char.isprintable() else repr(char)[1:-1]
            for char in self._lines[line_number - 1].replace("\t", " ").strip(" ")
        )
        ellipsis = "..." * (len(line) > _MAX_QUOTED_CHARACTERS)
        return f"line {line_number}: {line[:_MAX_QUOTED_CHARACTERS]}{ellipsis}\n  {message}"

    def _format_syntax_error(self, line_number: int, column: int, message: str) -> str:
        setting = _SETTING.match(self._lines[line_number - 1])
        if setting and (values := _suggest_values(setting[1], setting[2].strip().rstrip(","))):
            prefix = f'"{setting[1]}": ' if self.is_json else f"{setting[1]} = "
            message += ". Write: " + "  or  ".join(prefix + value for value in values)
        return self._format_error(line_number, f"column {column}: {message}")

    def _parse_toml(self) -> Any:
        try:
            return tomllib.loads(self.text + "\n")
        except ValueError as error:
            # TOMLDecodeError has no `lineno` or `colno` before Python 3.14.
            if not (position := _TOML_POSITION.fullmatch(str(error))):
                last_line_number = self.text.rstrip().count("\n") + 1
                raise ConfigError(f"line {last_line_number} or above: {error}") from None
        line_number, column = min(int(position[2]), len(self._lines)), int(position[3])
        heading = _HEADING.match(self._lines[line_number - 1])
        raise ConfigError(
            # A dotted key above the first heading makes its section's heading a redefinition.
            (self._explain_dotted_keys(heading[1]) if heading else self._explain_move(line_number))
            or self._format_syntax_error(line_number, column, position[1])
        )

    def _explain_dotted_keys(self, table: str) -> str:
        """Return advice for each line that defines `table` with a dotted key, or ""."""
        line_numbers = [numbers[0] for name, numbers in self._line_numbers.items() if name.startswith(table + ".")]
        return "\n".join(filter(None, map(self._explain_move, line_numbers)))

    def _explain_move(self, line_number: int) -> str:
        """Return where this line's `section.key = value` settings belong, or "" if it has none.

        `robot.check()` prints settings in that form, but TOML nests them in the current section.
        """
        steps = []
        for section, key, value in _DOTTED_SETTING.findall(self._lines[line_number - 1].partition("#")[0]):
            if self.is_json or section not in SCHEMA:
                continue
            setting = f"{key} = {value}"
            existing = [number for number in self._line_numbers.get(f"{section}.{key}", []) if number != line_number]
            if existing:
                steps.append(f"change line {existing[0]}, under [{section}], to: {setting}")
            elif headings := self._line_numbers.get(section):
                steps.append(f"under [{section}] on line {headings[0]}, add: {setting}")
            else:
                steps.append(f"at the end, add a line [{section}], and under it: {setting}")
        advice = "delete this line, and " + "\n  and ".join(steps)
        return self._format_error(line_number, advice) if steps else ""

    def _parse_json(self) -> Any:
        def build_table(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            table = dict(pairs)
            conflicting_keys.update(key for key, value in pairs if value != table[key])
            return table

        conflicting_keys: set[str] = set()
        try:
            parsed = json.loads(self.text, object_pairs_hook=build_table)
        except json.JSONDecodeError as error:
            message = self._format_syntax_error(error.lineno, error.colno, error.msg)
            raise ConfigError(message) from None
        except ValueError as error:
            raise ConfigError(f"it is not valid JSON: {error}") from None
        for name, numbers in self._line_numbers.items():
            if len(numbers) > 1 and name.rpartition(".")[2] in conflicting_keys:
                advice = f"{name} is already set on line {numbers[0]}: keep the one that is right"
                raise ConfigError(self._format_error(numbers[1], advice))
        return parsed


def _suggest_values(key: str, value: str) -> list[str]:
    """Return valid spellings of `value`: two if it is ambiguous, none if no correction is safe."""
    if value.lower() in ("true", "false") and not value.islower():
        return [value.lower()]
    ratio = re.fullmatch(r"1 *: *(\d[\d.]*)|(\d[\d.]*) *: *1", value)
    if ratio and key == "gear_ratio":  # vendors write a reduction in either order
        return [ratio[1] or ratio[2]]
    quantity = re.fullmatch(r"(-?\d+(?:[.,]\d+)?) *([a-z/]*)", value.lower())
    if not quantity or (quantity[2] and not key.endswith("_" + quantity[2].replace("/", "_"))):
        return []
    number = quantity[1]
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", number):
        return [number.replace(",", ""), f"{float(number.replace(',', '.')):g}"]
    return [number.replace(",", ".")] if quantity[2] or "," in number else []


def _index_toml_lines(lines: list[str]) -> dict[str, list[int]]:
    """Return the line numbers of each section heading and each "section.key"."""
    line_numbers: dict[str, list[int]] = {}
    prefix = ""
    for number, line in enumerate(lines, 1):
        if heading := _HEADING.match(line):
            prefix = heading[1] + "."
            line_numbers.setdefault(heading[1], []).append(number)
        elif setting := _SETTING.match(line):
            line_numbers.setdefault(prefix + setting[1], []).append(number)
    return line_numbers


def _index_json_lines(text: str) -> dict[str, list[int]]:
    line_numbers: dict[str, list[int]] = {}
    path: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        for token in _JSON_TOKEN.finditer(line):
            if token[0] == "{":
                path.append("")
            elif token[0] == "}":
                del path[-1:]
            elif token[2] and path:
                path[-1] = token[1][1:-1]
                line_numbers.setdefault(".".join(path[:3]), []).append(number)
    return line_numbers

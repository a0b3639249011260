"""Parses requests and formats counts in preallocated buffers."""

from trundle.compat import const

_MAX_REQUEST_BYTES = const(64)
_MAX_INTEGER_DIGITS = const(9)
_MAX_REPLY_BYTES = const(32)
_LF = const(10)
_CR = const(13)
_SPACE = const(32)
_PLUS = const(43)
_MINUS = const(45)
_POINT = const(46)
_ZERO = const(48)
_END = const(-1)


class Request:
    """One request line: a command letter, followed by space-separated arguments."""

    def __init__(self) -> None:
        # The extra byte detects a request that is too long.
        self._buffer = bytearray(_MAX_REQUEST_BYTES + 1)
        self._received_count = self._length = self._index = 0
        self._ended_by_lf = False

    def add_byte(self, byte: int) -> bool:
        """Returns True if `byte` ends a line: CR, LF or both. Only CR can end an empty line."""
        after_lf, self._ended_by_lf = self._ended_by_lf, byte == _LF and self._received_count > 0
        if self._ended_by_lf or (byte == _CR and not after_lf):
            self._length, self._received_count, self._index = self._received_count, 0, 0
            return True
        if byte not in (_CR, _LF) and self._received_count <= _MAX_REQUEST_BYTES:
            self._buffer[self._received_count] = byte
            self._received_count += 1
        return False

    def read_command(self) -> int:
        """The character code of the first token, or 0 if that token has several characters."""
        letter = self._skip_spaces()
        self._index += 1
        return letter if self._peek_byte() in (_SPACE, _END) else 0

    def is_consumed(self) -> bool:
        return self._skip_spaces() == _END and self._length <= _MAX_REQUEST_BYTES

    def read_thousandths(self) -> "int | None":
        """The next token (such as 12, -0.5 or 1e-05) times 1000, truncated. None if invalid."""
        self._skip_spaces()
        sign, start = self._read_sign(), self._index
        integer_digits = digit_count = self._skip_digits()
        if self._peek_byte() == _POINT:
            self._index += 1
            decimal_count = self._skip_digits()
            digit_count = decimal_count and digit_count + decimal_count
        end, exponent = self._index, 0
        if self._peek_byte() in (69, 101):  # E or e
            self._index += 1
            exponent_sign, exponent_start = self._read_sign(), self._index
            length = self._skip_digits()
            if not 1 <= length <= 3:
                return None
            exponent = exponent_sign * self._parse_digits(exponent_start, self._index, length)
        integer_digits += exponent
        if not digit_count or integer_digits > _MAX_INTEGER_DIGITS or self._peek_byte() not in (_SPACE, _END):
            return None
        return sign * self._parse_digits(start, end, integer_digits + 3)

    def _parse_digits(self, index: int, end: int, digit_count: int) -> int:
        """The value of the first `digit_count` digits from `index` to `end`, padded with zeros."""
        value = 0
        while digit_count > 0:
            byte = self._buffer[index] if index < end else _ZERO
            if byte != _POINT:
                value, digit_count = 10 * value + byte - _ZERO, digit_count - 1
            index += 1
        return value

    def _peek_byte(self) -> int:
        return self._buffer[self._index] if self._index < self._length else _END

    def _skip_spaces(self) -> int:
        while self._peek_byte() == _SPACE:
            self._index += 1
        return self._peek_byte()

    def _read_sign(self) -> int:
        byte = self._peek_byte()
        self._index += byte in (_PLUS, _MINUS)
        return -1 if byte == _MINUS else 1

    def _skip_digits(self) -> int:
        start = self._index
        while _ZERO <= self._peek_byte() <= _ZERO + 9:
            self._index += 1
        return self._index - start


class CountFormatter:
    """Formats two integers as one line, writing backwards from the end of the buffer."""

    def __init__(self) -> None:
        self._buffer = bytearray(bytes(_MAX_REPLY_BYTES - 2) + b"\r\n")
        # Slicing allocates, so every slice is created in advance.
        self._suffixes = [memoryview(self._buffer)[start:] for start in range(_MAX_REPLY_BYTES)]

    def format_counts(self, left: int, right: int) -> memoryview:
        index = self._write_integer(right, _MAX_REPLY_BYTES - 2) - 1
        self._buffer[index] = _SPACE
        return self._suffixes[self._write_integer(left, index)]

    def _write_integer(self, value: int, end: int) -> int:
        index, magnitude = end, abs(value)
        while magnitude or index == end:
            index -= 1
            self._buffer[index] = _ZERO + magnitude % 10
            magnitude //= 10
        if value < 0:
            index -= 1
            self._buffer[index] = _MINUS
        return index

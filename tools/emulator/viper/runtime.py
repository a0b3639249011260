"""Implements MicroPython's function table (py/nativeglue.h) with CPython objects.

A small integer is an odd machine word, as on the chip. Any other object is a handle. An array that
the code takes a pointer to is copied into the guest, and back before any Python code runs.
"""

import builtins
import operator
import struct
from collections.abc import Callable
from typing import Any

from emulator.viper.guest import ENTRY_COUNT, Guest, GuestCrash
from emulator.viper.mpy_file import FUNCTION_TABLE, CompiledModule

_OBJECT, _BOOL, _INT, _UINT, _QSTR = 0, 1, 2, 3, 8
_LOAD = 4  # MP_OBJ_SENTINEL: as the value of a subscript operation, it selects a load
_GUARD = b"\xa5" * 64  # guard bytes on both sides of an array
_PAGE_BYTES = 4096  # QEMU retranslates code when its page is written to
_ARITHMETIC = "or xor and lshift rshift add sub mul matmul floordiv truediv mod pow".split()  # noqa: SIM905
# In the order of py/runtime0.h.
_UNARY = [operator.pos, operator.neg, operator.invert, operator.not_]
_BINARY = [
    *(getattr(operator, name) for name in ("lt", "gt", "eq", "le", "ge", "ne")),
    lambda item, items: item in items,
    operator.is_,
    None,
    *(getattr(operator, f"__i{name}__") for name in _ARITHMETIC),
    *(getattr(operator, f"__{name}__") for name in _ARITHMETIC),
]


def _convert_to_signed(word: int) -> int:
    return word - (word >> 31 << 32)


class Runtime:
    def __init__(self, guest: Guest) -> None:
        self._guest = guest
        self._objects: list[Any] = []
        self._handles: dict[int, int] = {}
        self._names: list[str] = []
        self._globals: Any = None
        self._addresses: dict[int, int] = {}  # guest address of each array's copy
        self._in_use: dict[int, memoryview] = {}  # the arrays of the running function, by address
        self._arguments = guest.allocate_bytes(bytes(64))
        self._table = self._build_function_table()
        constants = [self._encode_object(value) for value in (None, False, True)]
        self._table_address = guest.allocate_words(constants + guest.entries[3:])

    def install_module(self, module: CompiledModule, namespace: dict[str, Any]) -> dict[int, Any]:
        """Return each of the module's viper functions as a callable that runs in the guest."""
        guest, first = self._guest, len(self._names)
        self._names += module.names
        qstrs = guest.allocate_bytes(struct.pack(f"<{len(module.names)}H", *range(first, len(self._names))))
        constants = guest.allocate_words(
            [
                self._table_address if value is FUNCTION_TABLE else self._encode_object(value)
                for value in module.constants
            ]
        )
        context = guest.allocate_words([0, self._encode_object(namespace), qstrs, constants])
        function_object = guest.allocate_words([0, context, 0, 0])
        functions = {
            line: self._wrap_function(function_object, guest.allocate_bytes(code, _PAGE_BYTES))
            for line, code in module.functions.items()
        }
        guest.allocate_bytes(b"", _PAGE_BYTES)
        return functions

    def _wrap_function(self, function_object: int, address: int) -> Callable[..., Any]:
        def call_in_guest(*arguments: Any) -> Any:
            caller_arrays, self._in_use = self._in_use, {}
            self._guest.write_words(self._arguments, [self._encode_object(value) for value in arguments])
            result = self._guest.call_function(
                address, (function_object, len(arguments), 0, self._arguments), self._table
            )
            self._copy_arrays_back()
            self._in_use = caller_arrays
            return self._decode_object(result)

        return call_in_guest

    def _encode_object(self, value: Any) -> int:
        if type(value) is int and -(1 << 30) <= value < 1 << 30:
            return (value << 1 | 1) & 0xFFFFFFFF
        if id(value) not in self._handles:
            self._objects.append(value)
            self._handles[id(value)] = 8 * len(self._objects)
        return self._handles[id(value)]

    def _decode_object(self, word: int) -> Any:
        if word & 1:
            return _convert_to_signed(word) >> 1
        if word % 8 or not 0 < word // 8 <= len(self._objects):
            raise GuestCrash(f"the machine code took {word:#x} for an object")
        return self._objects[word // 8 - 1]

    def _read_objects(self, address: int, count: int) -> list[Any]:
        # An empty array has no address.
        words = self._guest.read_words(address, count) if count else ()
        return [self._decode_object(word) for word in words]

    def _map_array(self, array: Any) -> int:
        data = memoryview(array).cast("B")
        key = self._encode_object(array) << 24 | len(data)
        if key not in self._addresses:
            self._addresses[key] = self._guest.allocate_bytes(_GUARD + data + _GUARD) + len(_GUARD)
        address = self._addresses[key]
        if address not in self._in_use:
            self._in_use[address] = data
            self._guest.write_bytes(address, bytes(data))
        return address

    def _copy_arrays_back(self) -> None:
        guard_bytes = len(_GUARD)
        for address, data in self._in_use.items():
            copy = self._guest.read_bytes(address - guard_bytes, len(data) + 2 * guard_bytes)
            if not copy[:guard_bytes] == _GUARD == copy[-guard_bytes:]:
                raise GuestCrash("the machine code wrote outside an array")
            if data != copy[guard_bytes:-guard_bytes]:
                data[:] = copy[guard_bytes:-guard_bytes]

    def _call_python(self, function: Any, *arguments: Any) -> int:
        """Run Python code, which may read and write the arrays."""
        self._copy_arrays_back()
        result = function(*arguments)
        for address, data in self._in_use.items():
            self._guest.write_bytes(address, bytes(data))
        return self._encode_object(result)

    def _convert_to_native(self, word: int, kind: int, _: int) -> int:
        value = self._decode_object(word)
        if kind == _OBJECT:
            return word
        if kind == _BOOL:
            return bool(value)
        return operator.index(value) if kind in (_INT, _UINT) else self._map_array(value)

    def _convert_to_object(self, native: int, kind: int, _: int) -> int:
        if kind == _OBJECT:
            return native
        if kind == _QSTR:
            return self._encode_object(self._names[native])
        return self._encode_object(
            bool(native) if kind == _BOOL else _convert_to_signed(native) if kind == _INT else native
        )

    def _swap_globals(self, word: int, *_: int) -> int:
        if not word or self._decode_object(word) is self._globals:
            return 0
        old, self._globals = self._globals, self._decode_object(word)
        return self._encode_object(old)

    def _load_global(self, qstr: int, *_: int) -> int:
        name = self._names[qstr]
        return self._encode_object(self._globals[name] if name in self._globals else getattr(builtins, name))

    def _load_attribute(self, base: int, qstr: int, _: int) -> int:
        return self._call_python(getattr, self._decode_object(base), self._names[qstr])

    def _load_method(self, base: int, qstr: int, destination: int) -> int:
        self._guest.write_words(destination, [self._load_attribute(base, qstr, 0), 0])
        return 0

    def _access_subscript(self, base: int, index: int, value: int) -> int:
        if value == _LOAD:
            return self._call_python(operator.getitem, self._decode_object(base), self._decode_object(index))
        return self._call_python(operator.setitem, *map(self._decode_object, (base, index, value)))

    def _call_function(self, function: int, count: int, address: int) -> int:
        if count >> 8:
            raise NotImplementedError("the fake runtime takes no keyword arguments")
        return self._call_python(self._decode_object(function), *self._read_objects(address, count))

    def _call_method(self, count: int, keywords: int, address: int) -> int:
        return self._call_function(self._guest.read_words(address, 1)[0], count | keywords << 8, address + 8)

    def _unpack_sequence(self, sequence: int, count: int, destination: int) -> int:
        self._copy_arrays_back()
        words = [self._encode_object(item) for item in self._decode_object(sequence)]
        if len(words) != count:
            raise ValueError(f"cannot unpack {len(words)} values into {count}")
        self._guest.write_words(destination, words[::-1])
        return 0

    def _build_function_table(self) -> list[Callable[..., int]]:
        """Return the handlers by table index. An exception ends the run, so nlr calls are no-ops."""
        decode, encode = self._decode_object, self._encode_object
        handlers: dict[int, Callable[..., int]] = {
            3: self._convert_to_native,
            4: self._convert_to_object,
            5: self._swap_globals,
            7: self._load_global,
            9: self._load_attribute,
            10: self._load_method,
            13: lambda qstr, value, _: self._call_python(
                operator.setitem, self._globals, self._names[qstr], decode(value)
            ),
            14: lambda base, qstr, value: self._call_python(setattr, decode(base), self._names[qstr], decode(value)),
            15: self._access_subscript,
            16: lambda value, *_: bool(decode(value)),
            17: lambda op, value, _: self._call_python(_UNARY[op], decode(value)),
            18: lambda op, left, right: self._call_python(_BINARY[op], decode(left), decode(right)),
            19: lambda count, address, _: encode(tuple(self._read_objects(address, count))),
            27: self._call_function,
            28: self._call_method,
            32: lambda *_: 0,  # nlr_push
            33: lambda *_: 0,  # nlr_pop
            39: self._unpack_sequence,
            46: lambda left, right, _: _convert_to_signed(left) // _convert_to_signed(right),
            47: lambda left, right, _: _convert_to_signed(left) % _convert_to_signed(right),
            49: lambda *_: 0,  # setjmp
        }

        def make_missing_handler(entry: int) -> Callable[..., int]:
            def raise_not_implemented(*_: int) -> int:
                raise NotImplementedError(f"the fake runtime lacks entry {entry} of mp_fun_table")

            return raise_not_implemented

        return [handlers.get(entry) or make_missing_handler(entry) for entry in range(ENTRY_COUNT)]

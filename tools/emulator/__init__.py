"""Stock MicroPython on emulated chips, for the chip tests and the benchmark."""

import os
import sys
from importlib.machinery import ModuleSpec


class _TunedBuildFinder:
    @staticmethod
    def find_spec(name: str, *_: object) -> ModuleSpec | None:
        if not name.startswith("rp2040py.native.") or os.environ.get("STOCK_RP2040PY"):
            return None
        from emulator.tuned import find_built_module

        return find_built_module(name)


sys.meta_path.insert(0, _TunedBuildFinder)

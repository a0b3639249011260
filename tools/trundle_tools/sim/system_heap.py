"""ESP-IDF's heap, from which lwIP, the radio, machine code and the Python heap all allocate."""

import errno
from dataclasses import dataclass

# The sum of the regions' sizes on the stock 1.29 images, without PSRAM.
INTERNAL_BYTES = {"esp32": 237_680, "esp32c3": 259_388, "esp32s3": 316_284}
_MIN_PYTHON_AREA_BYTES = 2048  # `gc_try_add_heap` in py/gc.c


@dataclass(eq=False)
class Block:
    size_bytes: int
    is_free: bool = True


class SystemHeap:
    """One region, with best-fit allocation. Adjacent free blocks merge."""

    def __init__(self, size_bytes: int) -> None:
        self._blocks = [Block(size_bytes)]

    def allocate_block(self, size_bytes: int) -> Block:
        candidates = [block for block in self._blocks if block.is_free and block.size_bytes >= size_bytes]
        if not candidates:
            raise OSError(errno.ENOMEM)
        best_fit = min(candidates, key=lambda block: block.size_bytes)
        best_fit.size_bytes -= size_bytes
        self._blocks.insert(self._blocks.index(best_fit), allocated := Block(size_bytes, False))
        return allocated

    def free_block(self, block: Block) -> None:
        block.is_free = True
        merged: list[Block] = []
        for next_block in self._blocks:
            if merged and merged[-1].is_free and next_block.is_free:
                merged[-1].size_bytes += next_block.size_bytes
            else:
                merged.append(next_block)
        self._blocks = merged

    def fill_python_heap(self) -> None:
        """Simulate the Python heap growing until MemoryError: it takes every large free block."""
        for block in self._blocks:
            block.is_free &= block.size_bytes < _MIN_PYTHON_AREA_BYTES

    def get_regions(self) -> list[tuple[int, int, int, int]]:
        """As `esp32.idf_heap_info`: total, free, largest free and minimum free bytes."""
        free_sizes = [block.size_bytes for block in self._blocks if block.is_free]
        total_bytes = sum(block.size_bytes for block in self._blocks)
        return [(total_bytes, sum(free_sizes), max(free_sizes, default=0), 0)]

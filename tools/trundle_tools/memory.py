"""Converts out-of-memory errors to a UserError."""

from collections.abc import Iterator
from contextlib import contextmanager

from trundle_tools.errors import UserError


@contextmanager
def report_memory_errors(task: str, remedy: str) -> Iterator[None]:
    """Raise a UserError naming `task` and `remedy` if an allocation fails. Also a decorator."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        # SciPy's sparse solver reports some of its failed allocations as a RuntimeError.
        if isinstance(error, RuntimeError) and "malloc" not in str(error).lower():
            raise
        raise UserError(f"there is not enough memory to {task}: close other programs, or {remedy}") from None

"""Signal handling that lets cleanup code run to completion."""

import contextlib
import signal
from collections.abc import Iterator
from typing import Any


def ignore_signals() -> contextlib.AbstractContextManager[None]:
    """Ignore termination signals, so that repeated Ctrl-C cannot abort cleanup."""
    return _install_signal_handler(("SIGINT", "SIGTERM", "SIGHUP"), signal.SIG_IGN)


def treat_signals_as_interrupt() -> contextlib.AbstractContextManager[None]:
    """Raise KeyboardInterrupt on SIGTERM and SIGHUP, as on Ctrl-C."""
    return _install_signal_handler(("SIGTERM", "SIGHUP"), signal.default_int_handler)


@contextlib.contextmanager
def _install_signal_handler(signal_names: tuple[str, ...], handler: Any) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name in signal_names:
            if signal_number := getattr(signal, name, None):
                stack.callback(signal.signal, signal_number, signal.signal(signal_number, handler))
        yield

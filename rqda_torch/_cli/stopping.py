"""End a command on Ctrl-C or SIGTERM: at once, without a traceback, and with the usual exit status."""

import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_GRACE = 2.0  # Seconds to clean up in. Files are replaced whole, so a harder stop spoils nothing either.


@contextmanager
def stoppable() -> Iterator[None]:
    """Both signals raise KeyboardInterrupt inside the block, which then exits with 128 + their number."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []

    def interrupt(number: int, _: Any) -> None:
        received.append(number)
        if hasattr(signal, "SIGCHLD"):  # Torch would report workers that the same signal has ended.
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        raise KeyboardInterrupt

    usual = {number: signal.getsignal(number) for number in _SIGNALS}
    usual = {number: handler for number, handler in usual.items() if handler not in (None, signal.SIG_IGN)}
    try:
        for number in usual:
            signal.signal(number, interrupt)
        with _watchdog():
            yield
    except BaseException:  # Libraries turn an interrupt into errors of their own.
        if not received:
            raise
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
    if received:
        if os.environ.get("LOCAL_RANK", "0") == "0":
            print("\n" * sys.stderr.isatty() + "rqda-torch: stopped", file=sys.stderr)
        sys.exit(128 + received[0])


@contextmanager
def _watchdog() -> Iterator[None]:
    """Python handles a signal only between operations, and one decomposition can take a minute."""
    reader, writer = socket.socketpair()
    is_over = threading.Event()

    def watch() -> None:
        with reader:
            while number := reader.recv(1):
                if number[0] in _SIGNALS and not is_over.wait(_GRACE):
                    os._exit(128 + number[0])

    with writer:
        writer.setblocking(False)
        usual = signal.set_wakeup_fd(writer.fileno())
        try:
            threading.Thread(target=watch, daemon=True).start()
            yield
        finally:
            is_over.set()
            signal.set_wakeup_fd(usual)

"""Lightning takes over SIGTERM and Ctrl-C for the sake of a training loop. These give them back."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import Callback, Trainer
from typing_extensions import override


class KeepSigterm(Callback):
    """Lightning's handler only sets a flag, which no loop but that of training looks at."""

    _handler: Any = None

    @override
    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    @override
    def on_predict_start(self, trainer: Trainer, pl_module: Any) -> None:
        if self._handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._handler)

    on_sanity_check_start = on_train_start = on_validation_start = on_test_start = on_predict_start


@contextmanager
def keeping_ctrl_c() -> Iterator[None]:
    """Lightning turns KeyboardInterrupt into `sys.exit(1)`, and may leave Ctrl-C ignored."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as end:
        if not isinstance(end.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, handler)
        raise end.__context__ from None

"""Act after every callback and the module have, whatever their order.

No callback hook comes after all that may change the weights at the end of training or in a checkpoint,
and a weights-only checkpoint calls none. Two public methods of the strategy do come last.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lightning.pytorch import Trainer


@dataclass
class _Preceded:
    first: Callable[..., None]
    trainer: Trainer
    method: Callable[..., Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self.first(self.trainer, *args, **kwargs)
        return self.method(*args, **kwargs)


def precede(trainer: Trainer, name: str, first: Callable[..., None]) -> None:
    """Call `first(trainer, ...)` before the strategy's method `name`. To ask twice changes nothing."""
    method = link = getattr(trainer.strategy, name)
    while isinstance(link, _Preceded):
        if link.first == first:
            return
        link = link.method
    setattr(trainer.strategy, name, _Preceded(first, trainer, method))

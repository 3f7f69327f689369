"""Find the head, the backbone and the data. It works under `lightning.pytorch` and `pytorch_lightning`."""

from collections.abc import Iterable
from typing import Any

from lightning.pytorch import Trainer
from lightning_utilities.core.overrides import is_overridden
from torch import nn

from rqda_torch._core.base import QuadraticHead
from rqda_torch.lightning._refit.batches import describe


def is_a(value: Any, class_name: str) -> bool:
    """`isinstance` by name: each of Lightning's two import names has classes of its own."""
    return any(base.__name__ == class_name for base in type(value).__mro__)


def overrides(owner: Any, hook: str) -> bool:
    bases = (base for base in type(owner).__mro__ if base.__name__ == "DataHooks")
    return any(is_overridden(hook, owner, base) for base in bases)


def attribute(module: nn.Module, path: str, argument: str) -> Any:
    value: Any = module
    for name in path.split("."):
        if not hasattr(value, name):
            children = [child for child, _ in value.named_children()] if isinstance(value, nn.Module) else []
            raise AttributeError(
                f"{argument}={path!r}: {type(value).__name__} has no attribute {name!r}. Its submodules are "
                f"{children}. Pass the attribute path as RQDARefitCallback({argument}=...)"
            )
        value = getattr(value, name)
    return value


def head(module: nn.Module, path: str) -> QuadraticHead:
    value = attribute(module, path, "head")
    if not isinstance(value, QuadraticHead):
        found = [name for name, child in module.named_modules() if isinstance(child, QuadraticHead)]
        remedy = f"Pass head={found[0]!r}" if found else "Put one on the module, and pass its path as head="
        raise TypeError(f"head={path!r} is {describe(value)}, not an ImprovedRQDAHead. {remedy}")
    return value


def backbone(module: nn.Module, path: str) -> Any:
    value = attribute(module, path, "embed")
    if not callable(value):
        raise TypeError(
            f"embed={path!r} is {describe(value)}. Pass the path of the module or method that turns inputs "
            "into features"
        )
    return value


def producer(module: nn.Module, embed: Any) -> nn.Module:
    """The module on whose weights the features may depend. A function or a batch hook can use any."""
    found = backbone(module, embed) if isinstance(embed, str) else None
    return (
        found if isinstance(found, nn.Module) and not overrides(module, "on_after_batch_transfer") else module
    )


def given_loader(source: Any) -> Any:
    """From a loader, or a function that returns one."""
    return source() if callable(source) and not isinstance(source, Iterable) else source


def training_loader(trainer: Trainer, module: Any) -> Any:
    """None if there is no training data."""
    if trainer.state.fn == "fit" and trainer.train_dataloader is None:
        # The sanity check comes before the loader is set up, and doing that early would move the RNG.
        return trainer.fit_loop._data_source.dataloader()
    if trainer.state.fn != "fit":
        for owner in (trainer.datamodule, module):  # type: ignore[attr-defined]
            if overrides(owner, "train_dataloader"):
                if owner is not module:
                    owner.setup("fit")
                return owner.train_dataloader()
    return trainer.train_dataloader

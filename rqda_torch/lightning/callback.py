"""The callback that keeps a head fitted to its backbone."""

import zlib
from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import nn
from typing_extensions import override

from rqda_torch._base import NotFittedError, QuadraticHead
from rqda_torch._checks.inputs import as_integer
from rqda_torch._storage.envelope import checksum
from rqda_torch.head import ImprovedRQDAHead
from rqda_torch.lightning._refit import batches, embedding, isolation, loaders, ranks
from rqda_torch.statistics import ClassStatistics

__all__ = ["RQDARefitCallback"]


class RQDARefitCallback(Callback):
    """Refit a head on the training rows before training, on a schedule, and at the end.

    Validation and checkpoints see the new head, and training is bit-identical to a run without the
    callback. The rows are not embedded again unless the weights that produce the features have changed.

    Args:
        head: Attribute path of the head on the LightningModule, such as "model.fc".
        embed: Attribute path of the module or method that turns inputs into features, or a function
            `(module, batch) -> (features, labels)`.
        dataloader: The rows to fit on, or a function that returns them. By default, the training data.
        every_n_epochs: Refit at the end of every n-th epoch. By default 1, unless `every_n_steps` is given.
        every_n_steps: Refit after every n-th optimizer step.
    """

    def __init__(
        self,
        head: str = "head",
        embed: str | Callable[[Any, Any], tuple[Any, Any]] = "backbone",
        dataloader: Any = None,
        every_n_epochs: int | None = None,
        every_n_steps: int | None = None,
    ) -> None:
        if not isinstance(head, str):
            raise TypeError(f'head must be an attribute path such as "head", not {batches.describe(head)}')
        if isinstance(embed, nn.Module) or not (isinstance(embed, str) or callable(embed)):
            raise TypeError(
                'embed must be an attribute path such as "backbone", or a function (module, batch) -> '
                f"(features, labels), not {batches.describe(embed)}"
            )
        if every_n_epochs is None and every_n_steps is None:
            every_n_epochs = 1
        for name, value in (("every_n_epochs", every_n_epochs), ("every_n_steps", every_n_steps)):
            if value is not None:
                as_integer(value, name, 1)
        self.head, self.embed, self.dataloader = head, embed, dataloader
        self.every_n_epochs, self.every_n_steps = every_n_epochs, every_n_steps
        self._fingerprint: int | None = None
        self._step_before_batch = 0

    def should_refit(self, step: int | None = None, epoch: int | None = None) -> bool:
        """Whether to refit now that `step` optimizer steps, or `epoch` epochs, are complete.

        Exactly one argument is given. Override this for another schedule.
        """
        done, period = (step, self.every_n_steps) if epoch is None else (epoch, self.every_n_epochs)
        return done is not None and period is not None and done % period == 0

    @property
    @override
    def state_key(self) -> str:
        return f"RQDARefitCallback[{self.head}]"

    @override
    def state_dict(self) -> dict[str, Any]:
        return {"fingerprint": self._fingerprint}

    @override
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._fingerprint = state_dict.get("fingerprint")

    @override
    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            self._fingerprint = None  # A new run may bring new data. A resumed one restores this next.

    @override
    def on_sanity_check_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_train_start(trainer, pl_module)

    @override
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A resumed run goes on with the head that it had, as it would have without the interruption.
        if not (trainer.ckpt_path and self._head(pl_module).is_fitted):
            self._refit(trainer, pl_module)

    @override
    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self._step_before_batch = trainer.global_step

    @override
    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        # Validation runs before `on_train_epoch_end`, so the refit of an epoch follows its last batch.
        steps = range(self._step_before_batch + 1, trainer.global_step + 1)
        last = trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches
        if any(self.should_refit(step=step) for step in steps) or self._is_due(trainer, epoch_is_over=last):
            self._refit(trainer, pl_module)

    @override
    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._is_due(trainer, epoch_is_over=True):  # The epoch may have been cut short.
            self._refit(trainer, pl_module)

    @override
    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._refit(trainer, pl_module)

    @override
    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fingerprint is not None:  # Weight averaging swaps the backbone in its own `on_train_end`.
            self._refit(trainer, pl_module)

    @override
    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._fit_if_unfitted(trainer, pl_module)

    @override
    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._fit_if_unfitted(trainer, pl_module)

    @override
    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._fit_if_unfitted(trainer, pl_module)

    def _is_due(self, trainer: Trainer, epoch_is_over: bool) -> bool:
        epoch = trainer.current_epoch + 1
        if epoch_is_over and (
            trainer.should_stop or epoch == trainer.max_epochs or self.should_refit(epoch=epoch)
        ):
            return True
        return 0 < trainer.max_steps <= trainer.global_step

    def _fit_if_unfitted(self, trainer: Trainer, module: LightningModule) -> None:
        if not self._head(module).is_fitted:
            self._fingerprint = None
            self._refit(trainer, module)

    def _refit(self, trainer: Trainer, module: LightningModule) -> None:
        head, (embed, producer) = self._head(module), self._embedder(module)
        with isolation.fixed_seed(module.device):
            loader = loaders.checked(self._loader(trainer, module))
        weights = [checksum(tensor) for tensor in chain(producer.parameters(), producer.buffers())]
        reloads = trainer.reload_dataloaders_every_n_epochs  # type: ignore[attr-defined]
        epoch = trainer.fit_loop.epoch_progress.current.ready - 1
        data = loaders.row_count(loader), max(epoch, 0) // reloads if reloads else 0

        def fingerprint() -> int:
            fit = head.gammas.tolist() if head.is_fitted else None
            return zlib.crc32(repr((weights, data, head.gamma, head.pooling, head.estimator, fit)).encode())

        # Rank 0 decides, because all ranks embed with its buffers and the checkpoint holds its state.
        if ranks.gather(fingerprint() != self._fingerprint)[0]:
            statistics = ClassStatistics(head.in_features, head.num_classes, device=head.device)
            head.fit_statistics(embedding.collect(trainer, module, loader, embed, statistics))
            self._fingerprint = fingerprint()
            for logger in trainer.loggers:
                logger.log_metrics(self._metrics(head), step=trainer.global_step)
        trainer.callback_metrics.update(
            {k: torch.tensor(v, dtype=torch.float32) for k, v in self._metrics(head).items()}
        )

    def _metrics(self, head: QuadraticHead) -> dict[str, float]:
        gammas = head.gammas[head.gammas > 0].tolist() or [0.0]
        metrics = {"gamma": max(gammas), "gamma_min": min(gammas)}
        if isinstance(head, ImprovedRQDAHead):
            metrics["estimated_error"] = head.estimated_error
        if head.num_classes == 2:
            metrics["theta"] = head.theta
        return {f"{self.head}/{name}": value for name, value in metrics.items()}

    def _head(self, module: LightningModule) -> QuadraticHead:
        head = _resolve(module, self.head, "head")
        if not isinstance(head, QuadraticHead):
            found = [name for name, child in module.named_modules() if isinstance(child, QuadraticHead)]
            remedy = (
                f"Pass head={found[0]!r}" if found else "Put one on the module, and pass its path as head="
            )
            raise TypeError(
                f"head={self.head!r} is {batches.describe(head)}, not an ImprovedRQDAHead. {remedy}"
            )
        return head

    def _embedder(self, module: LightningModule) -> tuple[embedding.Embed, nn.Module]:
        """The function that embeds a batch, and the module whose weights it may depend on."""
        if not isinstance(self.embed, str):
            return self.embed, module
        backbone = _resolve(module, self.embed, "embed")
        if not callable(backbone):
            raise TypeError(
                f"embed={self.embed!r} is {batches.describe(backbone)}. Pass the path of the module "
                "or method that turns inputs into features"
            )

        def embed(_: LightningModule, batch: Any) -> tuple[Any, Any]:
            labels = batches.labels_of(batch)
            return batches.features_of(backbone(batches.inputs_of(batch))), labels

        # A batch hook can use any of the module's weights.
        alone = isinstance(backbone, nn.Module) and not is_overridden("on_after_batch_transfer", module)
        return embed, backbone if alone else module

    def _loader(self, trainer: Trainer, module: LightningModule) -> Any:
        if self.dataloader is not None:
            is_factory = callable(self.dataloader) and not isinstance(self.dataloader, Iterable)
            return self.dataloader() if is_factory else self.dataloader
        if trainer.state.fn == "fit":
            if trainer.train_dataloader is not None:
                return trainer.train_dataloader
            # The sanity check comes before the loader is set up, and doing that early would move the RNG.
            return trainer.fit_loop._data_source.dataloader()
        for owner in (trainer.datamodule, module):  # type: ignore[attr-defined]
            if owner is not None and is_overridden("train_dataloader", owner):
                if owner is not module:
                    owner.setup("fit")
                return owner.train_dataloader()
        raise NotFittedError(
            f"{self.head!r} is not fitted, and there is no training data to fit it on. "
            "Call trainer.fit first, pass ckpt_path=, or give RQDARefitCallback dataloader="
        )


def _resolve(module: nn.Module, path: str, argument: str) -> Any:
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

"""One private pass: batches in, class statistics out, merged across ranks."""

from collections.abc import Callable, Iterable, Sized
from itertools import islice
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from tqdm.auto import tqdm

from rqda_torch._checks.devices import plain_tensors
from rqda_torch.lightning._refit import isolation, loaders, ranks
from rqda_torch.lightning._refit.batches import describe
from rqda_torch.statistics import ClassStatistics

Embed = Callable[[Any, Any], tuple[Any, Any]]

_PROGRESS_DELAY = 2.0  # seconds before the bar appears


def collect(
    trainer: Trainer,
    module: LightningModule,
    loader: Iterable[Any],
    embed: Embed,
    statistics: ClassStatistics,
) -> ClassStatistics:
    """Add every row of `loader` to `statistics`, leaving no trace on the model or on any generator."""
    sources = getattr(loader, "dataset", loader), getattr(loader, "collate_fn", None)
    with (
        plain_tensors(),
        isolation.fixed_seed(module.device),
        isolation.rewound_generators(*sources, module, trainer.datamodule),  # type: ignore[attr-defined]
        isolation.evaluation_mode(module),
        isolation.first_rank_buffers(module),
    ):
        batches = loaders.single_pass(loader)
        if loaders.row_count(loader) is None and isinstance(trainer.limit_train_batches, int):
            batches = islice(batches, trainer.limit_train_batches)  # This is what ends an endless stream.
        try:
            _stream(trainer, module, batches, embed, statistics)
        except Exception as error:
            ranks.gather(str(error))  # The other ranks are about to wait for this one.
            raise
        for rank, failure in enumerate(ranks.gather(None)):
            if failure is not None:
                raise RuntimeError(f"the refit failed on rank {rank}: {failure}")
        return (
            statistics
            if loaders.is_stream(loader) and _same_everywhere(statistics)
            else statistics.all_reduce()
        )


def _stream(
    trainer: Trainer,
    module: LightningModule,
    batches: Iterable[Any],
    embed: Embed,
    statistics: ClassStatistics,
) -> None:
    quiet = not (trainer.is_global_zero and trainer.progress_bar_callback)
    total = len(batches) if isinstance(batches, Sized) and loaders.row_count(batches) is not None else None
    with tqdm(
        desc="Embedding for the head", total=total, delay=_PROGRESS_DELAY, leave=False, disable=quiet
    ) as bar:
        for index, batch in enumerate(batches):
            # Lightning applies precision and transfer hooks around the `*_step` methods only.
            batch = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch))
            batch = trainer.strategy.batch_to_device(batch, module.device)
            with trainer.precision_plugin.forward_context():
                result = embed(module, batch)
            if not (isinstance(result, list | tuple) and len(result) == 2):
                raise TypeError(f"embed must return (features, labels), but it returned {describe(result)}")
            try:
                statistics.update(*result)
            except (TypeError, ValueError) as error:
                raise type(error)(f"in batch {index} of the refit, {error}") from None
            bar.update()


def _same_everywhere(statistics: ClassStatistics) -> bool:
    """Lightning does not shard a stream. If every rank read all of it, a merge would multiply the counts."""
    (counts, means), *others = ranks.gather((statistics.counts.cpu(), statistics.means.cpu()))
    tolerance = 1e-4 * float((means - means.mean(0)).abs().max())
    return all(torch.equal(c, counts) and torch.allclose(m, means, rtol=0, atol=tolerance) for c, m in others)

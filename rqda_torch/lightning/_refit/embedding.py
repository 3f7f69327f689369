"""One private pass: batches in, class statistics out, merged across ranks."""

from collections.abc import Callable, Iterable, Iterator, Sized
from itertools import islice
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer

from rqda_torch._core import progress, ranks
from rqda_torch._core.devices import plain_tensors
from rqda_torch.lightning._refit import isolation, loaders, weights
from rqda_torch.statistics import ClassStatistics

Embed = Callable[[Any], tuple[Any, Any, Any]]  # A batch to its features, labels and groups.

_PROGRESS_DELAY = 2.0  # seconds before the bar appears


def collect(
    trainer: Trainer,
    module: LightningModule,
    loader: Iterable[Any],
    embed: Embed,
    statistics: ClassStatistics,
    most_batches: int | None = None,
) -> ClassStatistics:
    """Add every row of `loader` to `statistics`, leaving no trace on the model or on any generator."""
    sources = getattr(loader, "dataset", loader), getattr(loader, "collate_fn", None)
    with (
        plain_tensors(),
        isolation.fixed_seed(module.device),
        isolation.rewound_generators(*sources, module, trainer.datamodule),  # type: ignore[attr-defined]
        isolation.evaluation_mode(trainer, module),
        isolation.first_rank_buffers(module),
    ):
        batches = loaders.single_pass(loader)
        try:
            _stream(trainer, module, _with_progress(batches, most_batches), embed, statistics)
        except _OtherRankError:
            raise
        except Exception as error:
            ranks.gather(str(error))  # The other ranks are about to wait for this one.
            raise
        finally:
            weights.reshard(module)
        is_whole = loaders.is_stream(loader) and _same_everywhere(statistics)
        return statistics if is_whole else statistics.all_reduce()


class _OtherRankError(RuntimeError):
    """Another rank failed, and has said so."""


def _anyone_goes_on(has_batch: bool) -> bool:
    answers: list[Any] = ranks.gather(has_batch)
    for rank, answer in enumerate(answers):
        if isinstance(answer, str):
            raise _OtherRankError(f"the refit failed on rank {rank}: {answer}")
    return any(answers)


def _with_progress(batches: Iterable[Any], most: int | None) -> Iterator[Any]:
    total = len(batches) if isinstance(batches, Sized) and loaders.row_count(batches) is not None else None
    yield from progress.bar(islice(batches, most), "Embedding for the head", total, delay=_PROGRESS_DELAY)


def _stream(
    trainer: Trainer,
    module: LightningModule,
    batches: Iterable[Any],
    embed: Embed,
    statistics: ClassStatistics,
) -> None:
    def run(batch: Any) -> tuple[Any, Any, Any]:
        # Lightning applies precision and transfer hooks around the `*_step` methods only.
        batch = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch))
        batch = trainer.strategy.batch_to_device(batch, module.device)
        with trainer.precision_plugin.forward_context():
            return embed(batch)

    in_step, batch = weights.is_sharded(module), None
    for index, batch in enumerate(batches):
        if in_step:
            _anyone_goes_on(True)
        features, labels, groups = run(batch)
        try:
            statistics.update(features, labels, groups=groups)
        except (TypeError, ValueError) as error:
            raise type(error)(f"in batch {index} of the refit, {error}") from None
    if in_step and batch is None:
        raise ValueError("a sharded backbone needs at least one row on every rank")
    # Sharded weights are gathered in each forward pass, so a rank that has finished must keep up.
    while _anyone_goes_on(False):
        run(batch)


def _same_everywhere(statistics: ClassStatistics) -> bool:
    """Lightning does not shard a stream. If every rank read all of it, a merge would multiply the counts."""
    (counts, means), *others = ranks.gather((statistics.counts.cpu(), statistics.means.cpu()))
    tolerance = 1e-4 * float((means - means.mean(0)).abs().max())
    return all(torch.equal(c, counts) and torch.allclose(m, means, rtol=0, atol=tolerance) for c, m in others)

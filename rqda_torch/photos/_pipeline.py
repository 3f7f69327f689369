"""The steps from labelled photos to a model, in order."""

import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from rqda_torch._core import progress
from rqda_torch._core.notices import muting, recording, warn
from rqda_torch._data.files import counted, some
from rqda_torch._data.layout import Item, groups_of, labels_of
from rqda_torch._data.preprocessing import Preprocessing
from rqda_torch._data.sources import SPLIT_NAMES, ImageSources
from rqda_torch.exceptions import FitWarning, UnreadableImagesWarning
from rqda_torch.head import ImprovedRQDAHead
from rqda_torch.photos import _embedding as embedding
from rqda_torch.photos import _patch_step as patch_step
from rqda_torch.photos import _selection as selection
from rqda_torch.photos import _summary as summary
from rqda_torch.photos._evaluation import Evaluation, evaluate
from rqda_torch.photos._operating_point import RecallTarget
from rqda_torch.photos._patch_store import PatchStore

_log = logging.getLogger("rqda_torch")


@dataclass(frozen=True)
class Job:
    """What to fit. Nothing in it is changed, so a job that fails leaves its model as it was."""

    sources: ImageSources
    backbone: nn.Module
    backbone_name: str
    preprocessing: Preprocessing
    new_head: Callable[[Sequence[str], int], ImprovedRQDAHead]  # For these classes and this many features.
    class_names: list[str] | None  # By default, those of the training images.
    chooses_features: bool
    patches: bool | None  # Whether to add patch features; None to add them if they help.
    min_recall: Mapping[str, float] | None


def fit(job: Job, machine: embedding.Machine) -> Evaluation:
    """Find, read, embed, choose features, fit and evaluate. Every rank gets the same `model`."""
    notes: list[str] = []
    with recording(notes):
        items, names = _find(job)
        target = None if job.min_recall is None else RecallTarget.of(job.min_recall, names)
        prepare = _read_headers(job.sources, job.preprocessing)

    with ExitStack() as cleanup, progress.allowed(machine.shows_progress):
        backbone, feature_sets = selection.candidates(job.backbone, job.chooses_features)
        with recording(notes):
            store = patch_step.open_store(backbone, prepare, len(items), job.patches, machine, cleanup)
        items, rows, unreadable = _embed(backbone, job.backbone_name, prepare, items, machine, store)

        training = [item for item in items if item.split == "train"]
        labels, groups = torch.tensor(labels_of(training, names)), groups_of(training)

        def fit_head(rows: Tensor) -> ImprovedRQDAHead:
            with muting(FitWarning):  # The evaluation repeats them, with the names of the classes.
                return job.new_head(names, rows.shape[1]).fit(rows, labels, groups=groups)

        with recording(notes):
            chosen = selection.choose(backbone, feature_sets, rows, len(training), fit_head)
            del rows
            if store is not None:
                chosen = patch_step.add_patches(chosen, store, labels, groups, fit_head, bool(job.patches))
            if target is not None:
                target.apply(chosen.head)

    size = " × ".join(map(str, prepare.shape))
    settings = f"The images of {job.sources.train_dir} were seen by {job.backbone_name} at {size}"
    settings += ", with patch features." if chosen.pooled_features is not chosen.features else "."
    photo_shape = job.sources.surveyed([item.path for item in job.sources.items("train")]).shape
    with progress.allowed(machine.shows_progress):
        return evaluate(chosen, prepare, names, items, notes, unreadable, settings, photo_shape)


def _find(job: Job) -> tuple[list[Item], list[str]]:
    """The images, with those for training first, and the names of the classes."""
    splits = {split: job.sources.items(split) for split in SPLIT_NAMES}
    items = [item for listed in splits.values() for item in listed]
    if len(names := job.class_names or job.sources.class_names or []) < 2:
        raise ValueError(
            f"{job.sources.train_dir} has only one class, {names[0]!r}. A fit needs at least two"
        )
    labels_of(items, names)
    job.new_head(names, 1)  # Priors that do not suit the classes must stop the job before it embeds.
    _log.info(summary.found(splits))
    job.sources.review()
    return items, names


def _read_headers(sources: ImageSources, prepare: Preprocessing) -> Preprocessing:
    """`prepare`, with the grey levels of the training images. It warns of files that it would spoil."""
    if prepare.levels is None:
        prepare = replace(prepare, levels=sources.levels())
    for split in SPLIT_NAMES:
        sources.surveyed([item.path for item in sources.items(split)]).warn(prepare, split == "train")
    return prepare


def _embed(
    backbone: nn.Module,
    name: str,
    prepare: Preprocessing,
    items: list[Item],
    machine: embedding.Machine,
    store: PatchStore | None,
) -> tuple[list[Item], Tensor, list[str]]:
    """The items that could be read, their features, and what is wrong with each of the others."""
    result = embedding.embed(backbone, name, prepare, [item.path for item in items], machine, store)
    kept = [row for row in range(len(items)) if row not in result.problems]
    if store is not None:
        store.keep(kept)
    from_cache = f", and took {result.cached:,} from the cache" if result.cached else ""
    _log.info(f"Embedded {counted(len(kept) - result.cached, 'image')}{from_cache}")
    problems = list(dict.fromkeys(result.problems.values()))
    if len({items[row].label for row in kept if items[row].split == "train"}) < 2:
        raise OSError(f"fewer than two classes have training images that can be read: {some(problems)}")
    if problems:
        warn(UnreadableImagesWarning(problems))
    return [items[row] for row in kept], result.features[kept] if problems else result.features, problems

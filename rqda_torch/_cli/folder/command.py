"""The steps of `rqda-torch fit FOLDER`: find, embed, fit, measure, save, report."""

import inspect
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor
from typing_extensions import override

from rqda_torch._cli import summary
from rqda_torch._cli.arguments import Arguments
from rqda_torch._cli.folder import cache, embedding, features, findings
from rqda_torch._cli.folder.page import Page
from rqda_torch._cli.parser import TRAINER_DEFAULTS, BaseCLI, folder_defaults
from rqda_torch._cli.saving import WholeCheckpoints, replacing, writable
from rqda_torch._vision.files import counted, some
from rqda_torch._vision.items import Item, groups_of, labels_of
from rqda_torch.head import ImprovedRQDAHead
from rqda_torch.lightning.data import ImageFolderData

_SPLITS = {"train": "Training", "val": "Validation", "test": "Test"}
_MOST_CLASSES_PRINTED = 30
# The rest are about a training loop, and a fit in closed form has none.
_TRAINER_OPTIONS = {
    *("accelerator", "strategy", "devices", "num_nodes", "precision", "plugins", "inference_mode"),
    *("deterministic", "benchmark", "profiler", "logger", "enable_progress_bar", "default_root_dir"),
}


class FolderCLI(BaseCLI):
    datamodule: ImageFolderData

    def __init__(self, arguments: Arguments, scratch: Path) -> None:
        self._source = str(arguments.source)
        defaults = folder_defaults()
        defaults["trainer"]["default_root_dir"] = "."
        super().__init__(arguments, scratch, defaults, save_config_callback=None)

    @override
    def before_instantiate_classes(self) -> None:
        super().before_instantiate_classes()
        model, data = self.options.model, self.options.data
        if not data.class_path.endswith(".ImageFolderData") or data.init_args.train_dir not in (
            None,
            self._source,
        ):
            raise ValueError(f"the data are given twice: as {self._source}, and under data: or --data")
        data.init_args.train_dir = self._source
        if data.init_args.predict_dir is not None:
            warnings.warn("data.predict_dir is not used by fit; run rqda-torch predict next", stacklevel=1)
        is_new = self.checkpoint is None
        self._chooses_features = is_new and model.stages is None and not (model.spreads or model.centres)
        if self._chooses_features:
            model.stages = [4]
        if is_new and not (model.preprocessing or {}).keys() & {"crop_mode", "resize"}:
            model.preprocessing = {**(model.preprocessing or {}), "crop_mode": "whole"}

    @override
    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        given = self.config_init["fit"].trainer.as_dict()
        usual = {
            name: each.default for name, each in inspect.signature(Trainer).parameters.items()
        } | TRAINER_DEFAULTS
        if idle := [
            name for name, value in given.items() if name not in _TRAINER_OPTIONS and value != usual[name]
        ]:
            names = ", ".join(f"trainer.{name}" for name in idle)
            warnings.warn(f"not used, since fit FOLDER runs no training loop: {names}", stacklevel=1)
        used = {name: value for name, value in given.items() if name in _TRAINER_OPTIONS}
        used.update(enable_progress_bar=False, enable_checkpointing=False)
        return Trainer(**used)

    def fit(self, **_: Any) -> None:
        output = writable(
            self.checkpoint_output or Path(self.trainer.default_root_dir, "model.ckpt"), self._source
        )
        page_path = writable(output.with_suffix(".html"), beside=output)
        with _noting_warnings() as noted:
            items = self._find_images()
            choices = features.offer_choices(self.model) if self._chooses_features else []
            items, rows = self._embed(items)
            if not self.trainer.is_global_zero:
                return
            page = self._fit_and_measure(items, rows, choices)
        self._save(output)
        problems = [*self.datamodule.problems().values()]
        cautions = [
            *summary.disagreements(page.report, page.measurements),
            *map(_for_images, page.report.notes),
        ]
        page = replace(page, title=output.name, warnings=[*cautions, *noted, *problems[:20]])
        with replacing(page_path) as draft:
            draft.write_text(page.html(), "utf-8", "backslashreplace")
        self._print(page, cautions)
        print(f"\nSaved {output}, and the report {page_path}")

    def _find_images(self) -> list[Item]:
        """The training images come first. This also names the model's classes and sets its grey levels."""
        model, data = self.model, self.datamodule
        splits = {split: data.items(split) for split in _SPLITS}
        items = [item for each in splits.values() for item in each]
        if len(names := model.class_names or data.class_names or []) < 2:
            raise ValueError(f"{self._source} has only one class, {names[0]!r}. A fit needs at least two")
        labels_of(items, names)
        model.name_classes(names)
        features.reset_scales(model)
        self.operating_point.check(model)
        if self.trainer.is_global_zero:
            print(_found(splits), flush=True)
        data.review()
        if model.preprocessing.levels is None:
            model.preprocessing = replace(model.preprocessing, levels=data.levels())
        for split, each in splits.items():
            data.surveyed([item.path for item in each]).warn(model.preprocessing, split == "train")
        return items

    def _embed(self, items: list[Item]) -> tuple[list[Item], Tensor]:
        """The items that could be read, and their features."""
        choice, shows = self.options.cache, self.options.trainer.enable_progress_bar is not False
        folder = None if choice == "off" else Path(choice).expanduser() if choice else cache.default_folder()
        paths = [item.path for item in items]
        result = embedding.embed(self.model, self.datamodule, self.trainer, paths, folder, shows)
        if self.trainer.is_global_zero:
            fresh = int(result.is_read.sum()) - result.cached
            print(
                f"Embedded {counted(fresh, 'image')}"
                + (f", and took {result.cached:,} from the cache" if result.cached else "")
            )
        kept = [item for item, is_read in zip(items, result.is_read, strict=True) if is_read]
        if len({item.label for item in kept if item.split == "train"}) < 2:
            problems = some(list(self.datamodule.problems().values()))
            raise OSError(f"fewer than two classes have training images that can be read: {problems}")
        return kept, result.features[result.is_read]

    def _fit_and_measure(self, items: list[Item], rows: Tensor, choices: list[features.Choice]) -> Page:
        model, names = self.model, self.model.class_names or []
        labels = torch.tensor(labels_of(items, names))
        masks = {split: torch.tensor([item.split == split for item in items]) for split in _SPLITS}
        training = masks.pop("train")
        groups = groups_of([item for item in items if item.split == "train"])

        def fit(head: ImprovedRQDAHead, own_rows: Tensor) -> ImprovedRQDAHead:
            with warnings.catch_warnings():  # The report repeats them, with the names of the classes.
                warnings.filterwarnings("ignore", "(?!.*ignores groups)", module="rqda_torch._fitting")
                return head.fit(own_rows, labels[training], groups=groups)

        rows = features.fit_best(model, choices, rows, training, fit)
        seen, head = (rows[training], labels[training]), model.head
        # The other estimators have no held-out scores, so a default head looks for wrong labels.
        judge = head if head.estimator == "loo" else fit(ImprovedRQDAHead(rows.shape[1], len(names)), seen[0])
        suspects = findings.suspects(held_out := judge.held_out_logits(*seen, groups=groups), seen[1])
        if judge is head:
            model.unfamiliar_above = findings.unfamiliar_above(
                head.held_out_ood_score(*seen, groups=groups), seen[1]
            )
        if self.operating_point.min_recall is not None:
            self.operating_point.apply(model)
            held_out = head.held_out_logits(*seen, groups=groups)

        matrices = {
            _SPLITS[split]: findings.confusion(labels[mask], head.predict(rows[mask]), len(names))
            for split, mask in masks.items()
            if mask.any()
        }
        scored = ~held_out.isnan().any(1)
        own_matrix = findings.confusion(seen[1][scored], held_out[scored].argmax(1), len(names))
        height, width = model.preprocessing.shape
        return Page(
            title="",
            settings=f"The images of {self._source} were seen by {model.hparams['backbone']} at {width} × "
            f"{height}.",
            report=head.report(names),
            measurements=[
                summary.Measurement(split, each.sum(1), each.diagonal()) for split, each in matrices.items()
            ],
            warnings=[],
            confusion=next(iter(matrices.values()), own_matrix),
            items=items,
            suspects=suspects,
            duplicates=findings.near_duplicates(rows),
            levels=model.preprocessing.levels,
        )

    def _save(self, output: Path) -> None:
        """By a trainer of its own, since only this rank is left."""
        saver = Trainer(
            accelerator="cpu", logger=False, enable_checkpointing=False, plugins=[WholeCheckpoints()]
        )
        saver.strategy.connect(self.model)
        saver.save_checkpoint(output, weights_only=True)

    def _print(self, page: Page, cautions: list[str]) -> None:
        print("", *summary.headlines(page.report, page.measurements), sep="\n")
        print("An error is the share of mistakes, with every class counting the same.\n", flush=True)
        for caution in cautions:
            warnings.warn(caution, stacklevel=1)
        heading, *table = summary.recall_table(page.report, page.measurements)
        if len(table) > _MOST_CLASSES_PRINTED:
            print(
                f"The {_MOST_CLASSES_PRINTED} classes of lowest estimated recall; the report has all "
                f"{len(table):,}:"
            )
            worst = sorted(page.report.classes, key=lambda row: row.recall)[:_MOST_CLASSES_PRINTED]
            table = [table[row.label] for row in worst]
        print(summary.aligned([heading, *table]))
        metrics = {f"{each.split.lower()}/balanced_error": each.error for each in page.measurements}
        for logger in self.trainer.loggers:
            logger.log_metrics({"head/estimated_error": page.report.estimated_error, **metrics}, step=0)
            logger.finalize("success")


def _found(splits: dict[str, list[Item]]) -> str:
    counts = Counter(item.label for item in splits["train"]).most_common()
    sizes = [f"{name} {count:,}" for name, count in counts]
    listed = ", ".join(sizes if len(sizes) <= 8 else [*sizes[:3], "...", *sizes[-3:]])
    text = f"Found {counted(splits['train'], 'training image')} in {counted(counts, 'class')} ({listed})"
    if groups := groups_of(splits["train"]):
        text += f" and {counted(len(set(groups)), 'group')}"
    others = [
        counted(splits[split], f"{_SPLITS[split].lower()} image")
        for split in ("val", "test")
        if splits[split]
    ]
    return "; ".join([text, *others])


def _for_images(note: str) -> str:
    """The head speaks of rows, and of its Python arguments."""
    remedy = "Use --data.group_pattern, or a group column in a labels file,"
    return note.replace("Pass groups=", remedy).replace(" rows", " images").replace(" row ", " image ")


@contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """Collect the warnings for the report, and show them as usual."""
    noted: list[str] = []
    show = warnings.showwarning

    def note(message: Any, category: type[Warning], filename: str, *rest: Any) -> None:
        if "rqda_torch" in filename and str(message) not in noted:
            noted.append(str(message))
        show(message, category, filename, *rest)

    warnings.showwarning = note  # type: ignore[assignment]
    try:
        yield noted
    finally:
        warnings.showwarning = show

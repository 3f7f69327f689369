"""What patch features gain on small defects, cross-validated by group, and where the heat maps point."""

import csv
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean

import numpy as np
from PIL import Image
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedGroupKFold

from benchmarks.folder import watched_fit
from benchmarks.peers import balanced_error
from benchmarks.tables import show
from rqda_torch import PhotoClassifier
from rqda_torch._data.layout import Item
from rqda_torch.lightning import ImageFolderData
from rqda_torch.photos._classifier import BEST_BACKBONE, FAST_BACKBONE

BACKBONES = BEST_BACKBONE, FAST_BACKBONE
_FOLDS = 5
_ALSO_WITHOUT_GROUPS = {"tile"}  # The folds follow the groups, but the fit is not told them.
_WIDENING = 0.05  # Of the frame, around a mask.


def is_on_mask(heat: np.ndarray, mask: np.ndarray) -> bool:
    """Whether the hottest point lies on the widened mask."""
    apart = np.abs(np.argwhere(mask) - np.unravel_index(heat.argmax(), heat.shape))
    return bool((apart <= _WIDENING * np.array(mask.shape)).all(1).any())


def _hits(model: PhotoClassifier, found: list[Item], masks: Path) -> list[bool]:
    """For each of the defects that has a mask."""
    files = {item.path: file for item in found if (file := masks / f"{item.path.stem}.png").is_file()}
    maps = model.predict_images(list(files), heat_maps=True).heat_maps or []
    return [
        is_on_mask(heat.numpy(), np.array(Image.open(file).convert("L").resize(list(heat.shape)[::-1])) > 127)
        for heat, file in zip(maps, files.values(), strict=True)
    ]


def _cross_validate(
    source: Path, backbone: str, seed: int, cache: Path, hits: list[bool] | None, grouped: bool = True
) -> list[float]:
    """The error without patch features and as chosen, how often they were, the estimate, and the AUC."""
    data = ImageFolderData(str(source))
    items = [*data.items("train"), *data.items("test")]
    labels = np.unique([item.label for item in items], return_inverse=True)[1]
    row_of = {item.path: row for row, item in enumerate(items)}
    normal = np.bincount(labels).argmax()
    logits, estimates, chosen = np.zeros((2, len(items), labels.max() + 1)), [], []
    splitter = StratifiedGroupKFold(_FOLDS, shuffle=True, random_state=seed)
    for train, test in splitter.split(labels, labels, [item.group for item in items]):
        with (fold := source.with_name("fold.csv")).open("w", newline="") as file:
            table = csv.DictWriter(file, ["path", "label", "split", *["group"] * grouped], None, "ignore")
            table.writeheader()
            for split, rows in (("train", train), ("test", test)):
                table.writerows(vars(items[row]) | {"split": split} for row in rows)
        fit = watched_fit(fold, backbone, cache)
        test = [row_of[item.path] for item in ImageFolderData(str(fold)).items("test")]  # In the fit's order.
        logits[:, test] = [each.head(each.features[len(train) :]).numpy() for each in (fit.pooled, fit.final)]
        estimates.append(fit.model.head.estimated_error)
        chosen.append(fit.final is not fit.pooled)
        if hits is not None:
            found = [items[row] for row in test if normal not in (labels[row], logits[1, row].argmax())]
            hits += _hits(fit.model, found, source.parent.with_name(f"{source.parent.name}-masks"))
    area = roc_auc_score(labels, logits[1, :, 1] - logits[1, :, 0]) if labels.max() == 1 else np.nan
    return [*(balanced_error(each, labels) for each in logits), fmean(chosen), fmean(estimates), area]


def _measure(
    source: Path, backbone: str, seeds: list[int], cache: Path, grouped: bool = True
) -> tuple[np.ndarray, list[str]]:
    """The two errors, the estimate and its gap, in %; and all cells of the row."""
    hits: list[bool] = []
    runs = np.array(
        [
            _cross_validate(
                source, backbone, seed, cache, hits if grouped and seed == seeds[0] else None, grouped
            )
            for seed in seeds
        ]
    )
    without, error, chosen, estimate, area = runs.mean(0)
    errors = 100 * np.array([without, error, estimate, np.abs(runs[:, 1] - runs[:, 3]).mean()])
    return errors, [
        *(f"{value:.1f}" for value in errors),
        f"{chosen:.0%}",
        "" if np.isnan(area) else f"{area:.3f}",
        f"{np.mean(hits):.0%} of {len(hits)}" if hits else "",
    ]


def _rows(sources: dict[str, Path], seeds: list[int], cache: Path) -> Iterator[list[str]]:
    for backbone in BACKBONES:
        means = []
        for name, source in sources.items():
            errors, cells = _measure(source, backbone, seeds, cache)
            means.append(errors)
            yield [f"{name}, {backbone}", *cells]
        yield [f"**mean, {backbone}**", *(f"**{value:.2f}**" for value in np.mean(means, 0)), "", "", ""]
        for name in sorted(_ALSO_WITHOUT_GROUPS & sources.keys()):
            cells = _measure(sources[name], backbone, seeds, cache, grouped=False)[1]
            yield [f"{name} without groups, {backbone}", *cells]


def run(sources: dict[str, Path], seeds: list[int], cache: Path) -> None:
    header = ["task and backbone", "without patch features", "fit FOLDER", "estimate", "gap"]
    header += ["folds that chose them", "ROC AUC", "hottest point on the mask"]
    show("Balanced error, %, cross-validated by group", header, _rows(sources, seeds, cache))

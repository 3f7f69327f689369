"""The files of features. Each function takes the folder of downloads."""

import csv
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import timm
import torch
from PIL import Image
from torchvision.datasets import USPS, FashionMNIST
from torchvision.transforms import functional as F
from tqdm.auto import tqdm
from transformers import AutoModel, AutoTokenizer

from benchmarks.datasets.sources import downloaded, find
from benchmarks.datasets.splits import first_of_each_class, is_held_out
from benchmarks.tasks import Split
from rqda_torch.photos._writing import replacing

_RESNET18, _RESNET50 = "resnet18.a1_in1k", "resnet50.a1_in1k"
_MINILM = "sentence-transformers/all-MiniLM-L6-v2"
_BATCH = 64


@torch.no_grad()
def _embed_images(images: Sequence[Image.Image], backbone: str) -> np.ndarray:
    network, rows = timm.create_model(backbone, pretrained=True, num_classes=0).eval(), []
    for start in tqdm(range(0, len(images), _BATCH), backbone, leave=False):
        pixels = torch.stack([F.to_tensor(image.convert("RGB")) for image in images[start : start + _BATCH]])
        resized = F.resize(pixels, [128, 128])
        rows.append(
            network(F.normalize(resized, timm.data.IMAGENET_DEFAULT_MEAN, timm.data.IMAGENET_DEFAULT_STD))
        )
    return torch.cat(rows).numpy()


@torch.no_grad()
def _embed_texts(texts: list[str]) -> np.ndarray:
    """The mean of each text's tokens, at unit length."""
    tokenizer, network, rows = AutoTokenizer.from_pretrained(_MINILM), AutoModel.from_pretrained(_MINILM), []
    for start in range(0, len(texts), _BATCH):
        batch = tokenizer(texts[start : start + _BATCH], padding=True, truncation=True, return_tensors="pt")
        rows.append((network(**batch).last_hidden_state * batch["attention_mask"][..., None]).sum(1))
    return torch.nn.functional.normalize(torch.cat(rows)).numpy()


def fashion(downloads: Path) -> Split:
    arrays = []
    for train, count in ((True, 2000), (False, 500)):
        data = FashionMNIST(downloads, train, download=True)
        rows = first_of_each_class(data.targets.numpy(), count)
        arrays += [_embed_images([data[row][0] for row in rows], _RESNET18), data.targets.numpy()[rows]]
    return Split(*arrays)


def cifar(
    downloads: Path, source: str, backbone: str, counts: tuple[int, int], classes: Sequence[int] | None = None
) -> Split:
    arrays = []
    for split, count in zip(("train", "test"), counts, strict=True):
        paths = find(source, f"{split}/*/*.[jp][pn]g", downloads)
        labels = np.unique([path.parent.name for path in paths], return_inverse=True)[1]
        rows = [row for row in first_of_each_class(labels, count) if not classes or labels[row] in classes]
        images = [Image.open(paths[row]).convert("RGB") for row in rows]
        arrays += [_embed_images(images, backbone), labels[rows]]
    return Split(*arrays)


def banking77(downloads: Path) -> Split:
    arrays = []
    for split in ("train", "test"):
        with downloaded(f"banking77-{split}.csv", downloads).open(encoding="utf-8", newline="") as file:
            table = list(csv.DictReader(file))
        labels = np.unique([row["category"] for row in table], return_inverse=True)[1]
        arrays += [_embed_texts([row["text"] for row in table]), labels]
    return Split(*arrays)


def usps(downloads: Path) -> Split:
    arrays = []
    for train in (True, False):
        data = USPS(downloads, train, download=True)
        arrays += [data.data.reshape(len(data), -1) / 127.5 - 1, np.array(data.targets)]
    return Split(*arrays)


def eeg(downloads: Path) -> Split:
    """A row is an id, the samples and a class from 1. "X21.V1.791" is segment 21 of recording "V1.791"."""
    table = np.loadtxt(downloaded("eeg.csv", downloads), str, delimiter=",", quotechar='"', skiprows=1)
    test = is_held_out([name.partition(".")[2] for name in table[:, 0]], 0.3)
    samples, labels = table[:, 1:-1].astype(float), table[:, -1].astype(int) - 1
    return Split(samples[~test], labels[~test], samples[test], labels[test])


SETS: dict[str, Callable[[Path], Split]] = {
    "fashion_resnet18": fashion,
    "cifar10_resnet18": partial(cifar, source="cifar10", backbone=_RESNET18, counts=(2000, 500)),
    "cifar10_resnet50": partial(
        cifar, source="cifar10", backbone=_RESNET50, counts=(1000, 300), classes=range(2, 6)
    ),
    "cifar100_resnet18": partial(cifar, source="cifar100", backbone=_RESNET18, counts=(300, 40)),
    "banking77_minilm": banking77,
    "usps": usps,
    "eeg": eeg,
}


def write(name: str, downloads: Path, path: Path) -> None:
    arrays = vars(SETS[name](downloads))
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez_compressed(
            file,
            **{key: value.astype("f2" if key.startswith("x") else "i2") for key, value in arrays.items()},
        )

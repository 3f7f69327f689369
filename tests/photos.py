"""Small folders of coloured images, and a tiny backbone for them."""

import csv
from pathlib import Path

import numpy as np
import timm
import torch
from PIL import Image

COLOURS = {"=1+1": (200, 40, 40), "bébé": (40, 200, 40), "猫": (40, 40, 200)}
SETTINGS = {"backbone": "timm/test_resnet", "weights": "weights.pt", "image_size": 32}
SMALL = [f"--model.{name}={value}" for name, value in SETTINGS.items()]


def write_weights():
    network = timm.create_model("test_resnet", zero_init_last=False)
    torch.save(network.state_dict(), "weights.pt")


def write_photos(root, counts, colours=COLOURS, seed=0):
    rng = np.random.default_rng(seed)
    for (name, colour), count in zip(colours.items(), counts, strict=True):
        for index in range(count):
            Path(root, name).mkdir(parents=True, exist_ok=True)
            pixels = colour + rng.integers(-30, 30, (20, 24, 3))
            Image.fromarray(pixels.astype(np.uint8)).save(Path(root, name, f"{index}.PNG"))


def read_csv(path):
    return list(csv.reader(Path(path).read_text(encoding="utf-8").splitlines()))


def write_defects(root, counts, seed=0, size=(96, 96)):
    """Plates with specks of many colours. One in "spot" has a white speck too; returns its centre by path."""
    rng, centres = np.random.default_rng(seed), {}
    for name, count in zip(("ok", "spot"), counts, strict=True):
        Path(root, name).mkdir(parents=True, exist_ok=True)
        for index in range(count):
            plate, path = Image.new("RGB", size, (100, 100, 100)), Path(root, name, f"{index}.png")
            specks = [
                tuple(rng.permutation([0, *rng.integers(256, size=2)])) for _ in range(rng.integers(5, 25))
            ]
            for colour in specks + [(255, 255, 255)] * (name == "spot"):
                x, y = (int(rng.integers(8, side - 8)) for side in size)
                plate.paste(colour, (x - 3, y - 3, x + 3, y + 3))
            centres |= {path: (x, y)} if name == "spot" else {}
            plate.save(path)
    return centres

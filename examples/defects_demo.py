"""Draw photos of metal plates, a few of them flawed, and fit them as `rqda-torch fit` would."""

import sys
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFilter

from rqda_torch import PhotoClassifier

FOLDER = Path("runs/demo")
COUNTS = {"train": {"good": 100, "crack": 16, "pit": 10}, "val": {"good": 30, "crack": 15, "pit": 15}}
SIDE = 224


def brushed_plate(rng: np.random.Generator) -> Image.Image:
    """Grain, uneven light, screws and dust: all of it varies, and none of it is a defect."""
    grain = Image.fromarray(rng.normal(0, 7, (2 * SIDE, 12)).astype("float32")).resize((2 * SIDE, 2 * SIDE))
    grain = grain.rotate(rng.uniform(-20, 20), Image.Resampling.BILINEAR)
    middle = slice(SIDE // 2, SIDE // 2 + SIDE)
    light = rng.uniform(115, 165) + np.tensordot(
        rng.normal(0, 0.1, 2), np.indices((SIDE, SIDE)) - SIDE / 2, 1
    )
    grey = light + np.asarray(grain)[middle, middle] + rng.normal(0, 3, (SIDE, SIDE))
    plate = Image.fromarray(
        (grey[..., None] * rng.normal([0.96, 1, 1.05], 0.01)).clip(0, 255).astype("uint8")
    )
    pen = ImageDraw.Draw(plate)
    for x, y in np.array([(24, 24), (24, 200), (200, 24), (200, 200)]) + rng.normal(0, 4, 2):
        dx, dy = 7 * np.sin(rng.uniform(0, np.pi) + np.array([0, np.pi / 2]))
        pen.circle((x, y), 11, "#b4b8be", "#50545a", 2)
        pen.line((x - dx, y - dy, x + dx, y + dy), "#3c4046", 3)
    for x, y in rng.uniform(0, SIDE, (rng.integers(12), 2)):
        pen.circle((x, y), rng.uniform(1, 2), str(rng.choice(["#d8d8d0", "#686460"])))
    return plate


def photo(label: str, rng: np.random.Generator) -> Image.Image:
    plate, start = brushed_plate(rng), rng.uniform(50, SIDE - 50, 2)
    pen, shade = ImageDraw.Draw(plate), (int(rng.uniform(40, 95)),) * 3
    if label == "crack":
        angles = rng.uniform(0, 2 * np.pi) + rng.normal(0, 0.6, rng.integers(5, 11))
        pen.line(
            (start + 4 * np.stack([np.cos(angles), np.sin(angles)], 1).cumsum(0)).ravel().tolist(), shade, 2
        )
    if label == "pit":
        radius = rng.uniform(2.5, 6)
        pen.circle(tuple(start + 1.5), radius, "#d0d4d8")
        pen.circle(tuple(start), radius, shade)
    return plate.filter(ImageFilter.GaussianBlur(0.6))


rng = np.random.default_rng(0)
for split, counts in COUNTS.items():
    for label, count in counts.items():
        (folder := FOLDER / "photos" / split / label).mkdir(parents=True, exist_ok=True)
        for index in range(count):
            photo(label, rng).save(folder / f"{index}.jpg", quality=92)

print(f"\nFitting on drawn photos of metal plates, in {FOLDER / 'photos'} ...\n")
try:
    model = PhotoClassifier.from_images(FOLDER / "photos")
except OSError as error:
    sys.exit(f"The demo stops: {error}")
model.save(FOLDER / "model.ckpt")
print(model.evaluation)
print(f"\nOpen the report in a browser: {(FOLDER / 'model.html').resolve()}")

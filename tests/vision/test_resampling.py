"""The graph's resize, crop and normalisation, against Pillow's, torchvision's and timm's."""

import numpy as np
import onnxruntime
import pytest
import torch
from PIL import Image

from rqda_torch._backbones.resampling import Resample
from rqda_torch._data.preprocessing import Preprocessing

SIDES = [(24, 24), (9, 13), (61, 150), (333, 100), (25, 400), (1, 3), (27, 26)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("size", "resize", "interpolation", "crop_mode"),
    [
        (24, 27, "bicubic", "whole"),
        ([16, 30], 27, "lanczos", "whole"),
        (24, 27, "bilinear", "center"),
        (24, 19, "bicubic", "center"),
        ([16, 24], [19, 27], "bicubic", "center"),
        (24, [31, 29], "bilinear", "squash"),
        (24, 26, "bicubic", "border"),
    ],
)
def test_onnx_runtime_gives_the_pixels_of_preprocessing(size, resize, interpolation, crop_mode):
    prepare = Preprocessing(size, resize, [0.4, 0.5, 0.6], [0.2, 0.3, 0.4], interpolation, crop_mode)
    example, axes = torch.zeros(2, 37, 53, 3, dtype=torch.uint8), {0: "n", 1: "height", 2: "width"}
    torch.onnx.export(Resample(prepare), (example,), "graph.onnx", dynamic_shapes=[axes], verbose=False)
    session, random = onnxruntime.InferenceSession("graph.onnx"), np.random.default_rng(0)
    for sides in SIDES:
        pixels = random.integers(48, 208, size=(*sides, 3), dtype=np.uint8)
        (result,) = session.run(None, {"images": pixels[None]})
        levels = (
            255 * np.abs(result[0] - prepare(Image.fromarray(pixels)).numpy()) * np.c_[prepare.std][..., None]
        )
        assert levels.max() < 2.01, sides
        assert levels.mean() < 0.3, sides  # Pillow may round after the other axis first.


def test_another_filter_is_refused():
    with pytest.raises(ValueError, match="has 'hamming'. Export it with float32"):
        Resample(Preprocessing(8, 8, [0] * 3, [1] * 3, "hamming"))

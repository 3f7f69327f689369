"""`rqda-torch export`, judged by what ONNX Runtime answers."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import assert_close
from onnxruntime.quantization import quantize_dynamic
from photos import SETTINGS, write_photos, write_weights
from PIL import Image

from rqda_torch.lightning import ImageClassifier
from rqda_torch.lightning.cli import main

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def model():
    write_weights()
    write_photos("photos", (8, 12, 24), {"a": (100, 100, 100), "b": (104, 100, 100), "c": (100, 104, 104)})
    model = ImageClassifier.from_images("photos", **SETTINGS)
    model.save("model.ckpt")
    return model


def photos():
    return [Image.open(path) for path in sorted(Path("photos").glob("*/*"))]


def metadata(session):
    found = session.get_modelmeta().custom_metadata_map.items()
    return {name: json.loads(text) for name, text in found if not name.startswith("onnx.")}


@pytest.mark.slow
def test_a_uint8_graph_answers_as_predict_does_at_any_size(model):
    main(["export", "--ckpt_path=model.ckpt", "--input=uint8"])
    session = onnxruntime.InferenceSession("model.onnx")
    assert metadata(session).keys() == {"class_names", "input"}
    for size in ((24, 20), (301, 97), (32, 32)):
        images = [image.resize(size) for image in photos()]
        probabilities, flags = session.run(["probabilities", "unfamiliar"], {"images": np.stack(images)})
        expected = model.predict_images(images)
        assert_close(probabilities, expected.probabilities, 0.02)
        assert flags.tolist() == expected.unfamiliar.tolist()


@pytest.mark.slow
def test_a_client_that_follows_the_metadata_gets_the_same_answers_after_quantizing(model):
    assert model.export_onnx("model.onnx") == [Path("model.onnx")]
    quantize_dynamic("model.onnx", "int8.onnx", op_types_to_quantize=["MatMul"])  # This backbone has none.
    session = onnxruntime.InferenceSession("int8.onnx")
    steps = metadata(session)["preprocessing"]
    assert "antialiasing" in metadata(session)["input"]
    resized = [
        image.resize([steps["resize"]] * 2, Image.Resampling[steps["interpolation"].upper()])
        for image in photos()
    ]
    images = ((np.stack(resized) / 255 - steps["mean"]) / steps["std"]).transpose(0, 3, 1, 2).astype("f4")
    (logits,) = session.run(["logits"], {"images": images})
    expected = model(torch.stack([model.preprocessing(image) for image in photos()]))
    assert_close(logits, expected, 1e-3)


@pytest.mark.slow
def test_large_weights_go_to_a_named_file(model, monkeypatch, capsys):
    monkeypatch.setattr("torch.onnx._internal.exporter._onnx_program._LARGE_MODEL_THRESHOLD", 1000)
    main(["export", "--ckpt_path=model.ckpt", "--output=out/big.onnx"])
    assert "Its weights are in out/big.onnx.data" in capsys.readouterr().out
    assert sorted(path.name for path in Path("out").iterdir()) == ["big.onnx", "big.onnx.data"]
    session = onnxruntime.InferenceSession(Path(shutil.move("out", "moved"), "big.onnx"))
    images = torch.stack([model.preprocessing(image) for image in photos()])
    assert_close(session.run(None, {"images": images.numpy()})[1], model(images).softmax(1), 2e-3)


@pytest.mark.slow
def test_a_graph_that_onnx_runtime_gets_wrong_is_not_written(model, monkeypatch):
    Path("model.onnx").write_text("old")
    before = set(Path().iterdir())
    monkeypatch.setattr(onnxruntime.InferenceSession, "run", lambda *_: [np.full((3, 3), 2, "f4")])
    with pytest.raises(ValueError, match="nothing was written"):
        model.export_onnx("model.onnx")
    assert (Path("model.onnx").read_text(), set(Path().iterdir())) == ("old", before)

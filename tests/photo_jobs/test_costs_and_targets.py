"""The costs and targets of a photo model: by name, through refits, commands and ONNX."""

import re
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from helpers import assert_close
from photos import SETTINGS, SMALL, read_csv, write_photos, write_weights
from PIL import Image

from rqda_torch import PhotoClassifier
from rqda_torch.exceptions import FallbackWarning, TargetWarning
from rqda_torch.lightning.cli import main

CLOSE = {"b": (100, 100, 100), "c": (102, 100, 100), "7": (100, 102, 102)}
QUICK = SETTINGS | {"patches": False, "ignore_camera": False}


@pytest.fixture(autouse=True)
def _files(_seeded_and_in_a_scratch_folder):
    write_weights()
    write_photos("photos", (50, 30, 30), CLOSE)


def asked(model):
    """The costs, and the targets, by class name."""
    point, names = model.head.operating_point, model.class_names
    targets = {(target.measure, names[target.label]): target.value for target in point.targets}
    return point.costs and dict(zip(names, point.costs, strict=True)), targets


@pytest.mark.slow
def test_a_refit_keeps_them_by_name_and_says_what_it_cannot():
    model = PhotoClassifier.from_images("photos", **QUICK, costs={"b": 30}, min_recall={"c": 0.9, 7: 0.5})
    expected = {"7": 1, "b": 30, "c": 1}, {("recall", "c"): 0.9, ("recall", "7"): 0.5}
    assert asked(model) == expected
    assert asked(model.fit_images("photos")) == expected
    assert model.evaluation.report.classes[2].recall > 0.9
    assert model.fit_images("photos", min_recall={}).evaluation.report.classes[2].recall < 0.9

    model.head.set_min_recall(0.5, 0).set_min_recall(0.9, 2)
    shutil.move("photos/7", "photos/z")
    with pytest.warns(FallbackWarning, match=r"target of '7' is dropped.*a miss of \['z'\] costs 1"):
        model.fit_images("photos")
    assert asked(model) == ({"b": 30, "c": 1, "z": 1}, {("recall", "c"): 0.9})
    assert model.evaluation.report.classes[1].recall > 0.9


def test_the_reports_state_the_operating_point_and_what_is_missed():
    with pytest.warns(TargetWarning, match="class c has a precision target of 99%.*images"):
        model = PhotoClassifier.from_images("photos", **QUICK, costs={"c": 4}, min_precision={"c": 0.99})
    report, page = model.evaluation.report, model.evaluation.html()
    for sentence in report.operating_point:
        assert sentence in page
        assert sentence in str(model.evaluation)
    assert "precision target of 99%" in page
    row = report.classes[2]
    assert f"<td>{row.average_precision:.3f}</td><td>{row.roc_auc:.3f}</td>" in page
    x, y = map(float, re.search(r'<circle cx="(.*?)" cy="(.*?)"', page).groups())
    assert_close([x / 200, 1 - y / 150], [row.recall, row.precision], 1e-3)


@pytest.mark.slow
def test_the_commands_add_to_a_checkpoint_and_onnx_decides_as_the_model_does():
    def saved():
        return PhotoClassifier.load_from_checkpoint("model.ckpt")

    Path("point.yaml").write_text("costs: {7: 5}\nprevalence: {7: 1, b: 8, c: 1}\nmin_recall:\n  c: 0.9\n")
    main(["fit", "photos", *SMALL, "--config=point.yaml", "--model.ignore_camera=false"])
    (model := saved()).head.set_priors([1, 7, 2])
    model.save("model.ckpt")
    main(["fit", "photos", "--ckpt_path=model.ckpt", "--min_recall=7=0.3"])
    assert asked(saved()) == ({"7": 5, "b": 1, "c": 1}, {("recall", "c"): 0.9, ("recall", "7"): 0.3})
    assert saved().head.priors == saved().head.operating_point.prevalence == (1, 7, 2)

    options = ["--ckpt_path=model.ckpt", "--costs=none", "--min_precision=b=0.5"]
    main(["predict", "--images=photos", *options])
    main(["export", "--input=uint8", *options])
    (model := saved()).head.set_costs(None).set_min_precision(0.5, 1)
    paths, predicted = zip(*(line[:2] for line in read_csv("predictions.csv")[1:]), strict=True)
    assert list(predicted) == model.predict_images(paths).classes != saved().predict_images(paths).classes
    images = [Image.open(path).resize((32, 32)) for path in paths]
    (logits,) = onnxruntime.InferenceSession("model.onnx").run(["logits"], {"images": np.stack(images)})
    assert_close(logits, model.predict_images(images).logits, 1e-3)


@pytest.mark.slow
def test_a_training_loop_keeps_them_too():
    PhotoClassifier.from_images("photos", **QUICK, min_recall={"c": 0.9}).save("first.ckpt")
    main(["fit", "--ckpt_path=first.ckpt", "--data.train_dir=photos", "--costs=b=3", "--output=second.ckpt"])
    model = PhotoClassifier.load_from_checkpoint("second.ckpt")
    assert asked(model) == ({"7": 1, "b": 3, "c": 1}, {("recall", "c"): 0.9})

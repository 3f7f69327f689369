import csv
import gzip
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
from helpers import ROOT, assert_close
from PIL import Image

from rqda_torch._cli.configs import resolve
from rqda_torch.lightning import ImageClassifier
from rqda_torch.lightning.cli import main

COLOURS = {"=1+1": (200, 40, 40), "bébé": (40, 200, 40), "猫": (40, 40, 200)}
SMALL = ["--model.backbone=timm/test_resnet", "--model.weights=weights.pt", "--model.image_size=32"]
FOLDERS = ["--config", "image_folder", "--data.train_dir=train", "--data.val_dir=val", *SMALL]
CHECKPOINT = ["--ckpt_path", "runs/image_folder/head.ckpt"]


@pytest.fixture(autouse=True)
def _files(_seeded_and_in_a_scratch_folder):
    torch.save(timm.create_model("test_resnet").state_dict(), "weights.pt")
    rng = np.random.default_rng(0)
    for split, counts in (("train", (4, 9, 20)), ("val", (0, 3, 4))):
        for (name, colour), count in zip(COLOURS.items(), counts, strict=True):
            for index in range(count):
                Path(split, name).mkdir(parents=True, exist_ok=True)
                pixels = colour + rng.integers(-30, 30, (20, 24, 3))
                Image.fromarray(pixels.astype(np.uint8)).save(f"{split}/{name}/{index}.PNG")


def read_csv(path):
    return list(csv.reader(Path(path).read_text(encoding="utf-8").splitlines()))


def test_fit_validate_test_and_predict_from_the_checkpoint_alone(capsys):
    main(["fit", *FOLDERS])
    assert "bébé" in capsys.readouterr().out
    shutil.move("train", "=photos")
    Path("weights.pt").unlink()
    for stage, split in (("validate", "val"), ("test", "test")):
        main([stage, "--config=image_folder", f"--data.{split}_dir=val", *CHECKPOINT])
        metrics = next(csv.DictReader(max(Path("runs").rglob("metrics.csv")).read_text().splitlines()))
        assert float(metrics[f"{split}/recall/猫"]) == float(metrics[f"{split}/accuracy"]) == 1

    main(["predict", *CHECKPOINT, "--images", "=photos", "--output", "out/classes.csv"])
    header, *rows = read_csv("out/classes.csv")
    assert header == ["path", "class", "p(=1+1)", "p(bébé)", "p(猫)"]
    assert rows[0][:2] == ["'=photos/=1+1/0.PNG", "'=1+1"]
    assert [row[1] for row in rows[4:]] == ["bébé"] * 9 + ["猫"] * 20
    module = ImageClassifier.load_from_checkpoint(CHECKPOINT[1], weights_only=True).eval()
    expected = module(module.preprocessing(Image.open("=photos/=1+1/0.PNG"))[None]).softmax(1)[0]
    assert_close([float(cell) for cell in rows[0][2:]], expected, 1e-4)


def test_the_installed_command_under_ddp_gives_the_single_process_result():
    command = [Path(sys.executable).with_name("rqda-torch"), "predict", *FOLDERS, "--images=val"]
    subprocess.run(
        [*command, "--config", ROOT / "configs/ddp.yaml", "--output=two.csv"], check=True, timeout=300
    )
    main([*command[1:], "--output=one.csv"])
    one, two = np.array(read_csv("one.csv")), np.array(read_csv("two.csv"))
    assert one[:, :2].tolist() == two[:, :2].tolist()
    assert_close(one[1:, 2:].astype(float), two[1:, 2:].astype(float), 1e-3)


@pytest.mark.parametrize("folder", [".", "FashionMNIST/raw"])
def test_fashion_mnist_from_a_local_copy_or_from_torchvisions_folder(folder):
    labels = np.arange(100, dtype=np.uint8) % 10
    images = (
        np.random.default_rng(0).integers(0, 20, (100, 28, 28), dtype=np.uint8) + 20 * labels[:, None, None]
    )
    Path("data", folder).mkdir(parents=True)
    for split in ("train", "t10k"):
        for name, array in (("images-idx3", images), ("labels-idx1", labels)):
            content = np.array([2048 + array.ndim, *array.shape], ">i4").tobytes() + array.tobytes()
            path = Path("data", folder, f"{split}-{name}-ubyte")
            path.with_suffix(".gz").write_bytes(gzip.compress(content))
            path.write_bytes(content)
    main(["fit", "--config", "fashion_mnist", *SMALL, "--data.largest=10", "--data.smallest=3"])
    module = ImageClassifier.load_from_checkpoint("runs/fashion_mnist/head.ckpt")
    classes = module.head.report(module.class_names).classes
    assert [(row.name, row.count) for row in classes[::9]] == [("T-shirt/top", 10), ("Ankle boot", 3)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", *FOLDERS], "cannot read the image train/猫/broken.jpg"),
        (
            ["fit", *FOLDERS, "--data.train_dir=val", "--data.val_dir=train"],
            r"classes that the model lacks: \['=1\+1'\]",
        ),
        (["fit", *FOLDERS, "--data.train_dir=nowhere"], "nowhere does not exist"),
        (["fit", *FOLDERS, "--data.train_dir=train/猫"], "no images in the subfolders"),
        (["fit", "--config", "image_folder", *SMALL], "train_dir"),
        (["fit", "--config", "absent"], "no config file absent.*demo"),
        (["fit"], "no data"),
        (["predict", "--images=val", *SMALL], "needs a fitted model"),
        (["predict", "--images=val", "--ckpt_path=absent.ckpt"], "absent.ckpt does not exist"),
        (["predict", "--images=val", "--ckpt_path=train/猫/broken.jpg"], "damaged"),
        (["predict", "--images=val", "--ckpt_path=weights.pt"], "not a checkpoint of rqda-torch"),
    ],
)
def test_errors_name_the_cause(arguments, message):
    Path("train/猫/broken.jpg").write_text("not an image")
    with pytest.raises(SystemExit, match=message):
        main(arguments)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_configs_as_windows_saves_them(encoding):
    Path("saved.yaml").write_bytes("data:\r\n  train_dir: bébé\r\n".encode(encoding))
    if encoding == "cp1252":
        with pytest.raises(ValueError, match="saved.yaml, line 2.*UTF-8"):
            resolve(["--config", "saved.yaml"], Path())
    else:
        assert (
            Path(resolve(["--config", "saved.yaml"], Path())[1]).read_text()
            == 'data:\n  train_dir: "b\\xE9b\\xE9"\n'
        )


@pytest.mark.parametrize(
    ("text", "name"),
    [("model:\n  priors:\n", "model.priors"), ("data:\n  init_args:\n    root:\n", "data.root")],
)
def test_an_empty_value_in_a_config_is_named(text, name):
    Path("edited.yaml").write_text(text)
    with pytest.raises(SystemExit, match=f"{name} is empty"):
        main(["fit", "--config", "fashion_mnist", "--config", "edited.yaml", *SMALL])


def test_quoted_numbers_in_a_config_are_numbers():
    Path("edited.yaml").write_text('model:\n  gamma: "0.5"\n  pooling: 1e-2\n')
    main(["fit", *FOLDERS, "--config", "edited.yaml"])
    head = ImageClassifier.load_from_checkpoint(CHECKPOINT[1]).head
    assert_close([head.gammas[0], head.report().pooling], [0.5, 0.01])

"""The script that builds the benchmark tasks, on small stand-ins in the layouts of the public sources."""

import csv
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
from helpers import assert_close
from PIL import Image

from benchmarks.datasets import features, sources
from benchmarks.datasets.__main__ import main
from benchmarks.images import listed_image_tasks, published_splits
from benchmarks.tasks import listed_tasks, read

DOWNLOADS = Path("data/downloads")


@pytest.fixture(autouse=True)
def _sources_are_local_files(monkeypatch):
    monkeypatch.setattr(
        sources, "URLS", {name: Path("web", name).resolve().as_uri() for name in sources.URLS}
    )
    DOWNLOADS.mkdir(parents=True)


def write_image(path, level=0):
    (DOWNLOADS / path).parent.mkdir(parents=True, exist_ok=True)
    Image.new("L", (8, 8), level).save(DOWNLOADS / path)


def build_table(name):
    main(["--sets", name])
    with published_splits(Path("data/images"), Path("unpacked"))[name].open() as file:
        table = list(csv.DictReader(file))
    train, test = ({row["group"] for row in table if row["split"] == split} for split in ("train", "test"))
    assert train
    assert test
    assert not train & test
    assert all(Path("unpacked", name, row["path"]).is_file() for row in table)
    return {Path(row["path"]).stem: row for row in table}


def test_a_download_becomes_tasks_and_a_failed_one_is_left_out():
    for label in ("glass", "plastic"):
        for index in range(10):
            write_image(f"staged/dataset-resized/{label}/{label}{index}.jpg")
    (DOWNLOADS / "staged/dataset-resized/glass/._glass0.jpg").write_text("macOS adds these")
    shutil.make_archive("web/trash", "zip", DOWNLOADS / "staged")
    with pytest.raises(SystemExit, match=r"tile: could not download.*\nsteel: download NEU-DET.*steel.zip"):
        main(["--sets", "tile", "steel", "trash"])
    tasks = {task.name: task for task in listed_image_tasks(Path("data/images"), Path("unpacked"))}
    assert set(tasks) == {"trash-long-tail", "glass-plastic"}
    assert [np.bincount(files.labels).tolist() for files in tasks["glass-plastic"].draw(0)] == [
        [6, 6],
        [4, 4],
    ]
    assert sorted(path.name for path in Path("data/images").iterdir()) == ["tasks.json", "trash.zip"]


def test_a_web_page_in_place_of_an_archive_is_named():
    (DOWNLOADS / "steel.zip").write_text("<html>")
    with pytest.raises(SystemExit, match="steel.zip is not a zip file"):
        main(["--sets", "steel"])


def test_steel_is_labelled_by_file_name():
    for index in range(5):
        write_image(f"steel/NEU-DET/IMAGES/pitted_surface_{index}.jpg")
    main(["--sets", "steel"])
    folders = sorted(str(Path(name).parent) for name in zipfile.ZipFile("data/images/steel.zip").namelist())
    assert folders == ["steel/test/pitted_surface"] * 2 + ["steel/train/pitted_surface"] * 3


def test_commutators_are_labelled_by_their_masks():
    for part in range(5):
        for view in range(3):
            write_image(f"commutator/kos0{part}/Part{view}.jpg")
            write_image(f"commutator/kos0{part}/Part{view}_label.bmp", 255 * (view == part))
    defects = {name for name, row in build_table("commutator").items() if row["label"] == "defect"}
    assert defects == {"kos00_Part0", "kos01_Part1", "kos02_Part2"}
    assert {path.stem for path in Path("unpacked/commutator-masks").iterdir()} == defects


def test_the_exposures_of_a_tile_are_one_group():
    tiles = [["exp1_num_9", "exp2_num_10", "exp5_num_70"], ["exp5_num_71"], ["exp2_num_100", "exp3_num_101"]]
    for name in (name for tile in tiles for name in tile):
        for suffix in ("jpg", "png"):
            write_image(f"tile/top/MT_Crack/Imgs/{name}.{suffix}")
    table = build_table("tile")
    assert [{table[name]["group"] for name in tile} for tile in tiles] == [{"tile1"}, {"tile2"}, {"tile3"}]


def test_coffee_keeps_few_leaves_of_its_rare_class():
    lines = ["id,predominant_stress,severity"]
    for index in range(100):
        write_image(f"coffee/top/classification/dataset/leaf/{index}.jpg")
        lines.append(f"{index},{2 if index % 2 else 4},1")
    (DOWNLOADS / "coffee/top/classification/dataset/dataset.csv").write_text("\n".join(lines))
    trained = [row["label"] for row in build_table("coffee").values() if row["split"] == "train"]
    assert (trained.count("rust"), trained.count("cercospora")) == (30, 12)


def test_eeg_is_split_by_recording():
    rows = [
        f'"X{part}.V1.{record}",{record},{part},{record % 2 + 1}' for record in range(10) for part in range(3)
    ]
    (DOWNLOADS / "eeg.csv").write_text("\n".join(['"",X1,X2,y', *rows]))
    main(["--sets", "eeg"])
    split = read(Path("data/eeg.npz"))
    assert (len(set(split.x_train[:, 0])), len(set(split.x_test[:, 0]))) == (7, 3)
    assert (split.y_train == split.x_train[:, 0] % 2).all()
    assert [(task.name, task.counts) for task in listed_tasks(Path("data"))] == [
        ("eeg-seizure", [100, 1000]),
        ("eeg-eyes", [200, 1000]),
    ]
    assert json.loads(Path("data/images/tasks.json").read_text()) == {}


@pytest.mark.download
def test_cifar_takes_the_first_images_of_the_classes_asked_for():
    for split in ("train", "test"):
        for label in range(3):
            for index in range(3):
                write_image(f"cifar10/top/{split}/class{label}/{index}.png", 100 * index + label)
    split = features.cifar(DOWNLOADS, "cifar10", "resnet18.a1_in1k", (2, 1), classes=[1, 2])
    assert (split.y_train.tolist(), split.y_test.tolist()) == ([1, 1, 2, 2], [1, 2])
    colour = (101 / 255 - torch.tensor([0.485, 0.456, 0.406])) / torch.tensor([0.229, 0.224, 0.225])
    network = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval()
    with torch.no_grad():
        assert_close(split.x_train[1], network(colour.view(1, 3, 1, 1).expand(1, 3, 128, 128))[0], 1e-3)


def test_banking77_numbers_its_intents_alphabetically(monkeypatch):
    monkeypatch.setattr(features, "_embed_texts", lambda texts: np.array([[len(text)] for text in texts]))
    for split in ("train", "test"):
        (DOWNLOADS / f"banking77-{split}.csv").write_text(
            'text,category\n"two,\nlines",top_up\nhi,age_limit\n'
        )
    split = features.banking77(DOWNLOADS)
    assert (split.x_test.tolist(), split.y_test.tolist()) == ([[10], [2]], [1, 0])

"""A run of `predict` that is stopped, and then given again."""

import io
import os
import shutil
from contextlib import redirect_stderr
from pathlib import Path

import pytest
from photos import SMALL, write_photos, write_weights

from rqda_torch import PhotoClassifier
from rqda_torch.lightning.cli import main
from rqda_torch.photos._cache import Cache
from rqda_torch.photos._heat_maps import HeatMap
from rqda_torch.photos._scoring import Scoring

COUNT = 120


class Stopped(BaseException):
    pass


@pytest.fixture
def predict(monkeypatch, capsys):
    """It returns how many images the backbone saw, the file, and the summary."""
    write_weights()
    write_photos("photos", (12, 12, 12))
    main(["fit", "photos", *SMALL, "--model.patches=false", "--model.ignore_camera=false", "--cache=off"])
    write_photos("new", (COUNT // 3,) * 3, seed=1)
    score = Scoring.__call__

    def run(*options, most=COUNT):
        seen = []

        def counting(self, network, images, indices):
            if len(seen) + len(indices) > most:
                raise Stopped
            seen.extend(indices)
            return score(self, network, images, indices)

        monkeypatch.setattr(Scoring, "__call__", counting)
        capsys.readouterr()
        try:
            main(["predict", "--ckpt_path=model.ckpt", "--images=new", "--output=out/p.csv", *options])
        except Stopped:
            return len(seen), None, None
        except SystemExit as error:
            print(error)
        lines = [line for line in capsys.readouterr().out.splitlines() if "earlier run" not in line]
        return len(seen), Path("out/p.csv").read_bytes(), lines

    return run


def test_it_goes_on_and_gives_the_same_file_and_summary(predict):
    Path("new/bébé/0 broken.png").write_bytes(b"no image")
    _, *expected = predict("--coverage=0.8")
    assert os.listdir("out") == ["p.csv"]
    Path("out/p.csv").unlink()

    first, _, _ = predict("--coverage=0.8", most=50)
    second, _, _ = predict("--coverage=0.8", most=50)
    assert [name for name in os.listdir("out") if not name.startswith(".")] == []
    third, *result = predict("--coverage=0.8")
    assert (first + second + third, result) == (COUNT, expected)
    assert os.listdir("out") == ["p.csv"]


def test_heat_maps_go_on_too_but_not_from_files_that_have_changed(predict, monkeypatch):
    for path in sorted(Path("new").glob("*/*"))[12:]:
        path.unlink()
    draw, drawn = HeatMap.drawn_on, []

    def stopping(self, image):
        drawn.append(image)
        if len(drawn) == 9:
            raise Stopped
        return draw(self, image)

    monkeypatch.setattr(HeatMap, "drawn_on", stopping)
    predict("--heat_maps=maps")
    min(Path("maps").iterdir()).write_bytes(b"damaged")
    shutil.copy(max(Path("new").glob("*/*")), sorted(Path("new").glob("*/*"))[1])
    predict("--heat_maps=maps")
    assert len(drawn) == 9 + 4 + 2

    predict("--heat_maps=unbroken")
    resumed, unbroken = (
        {path.name: path.read_bytes() for path in Path(name).iterdir()} for name in ("maps", "unbroken")
    )
    assert (len(resumed), resumed) == (12, unbroken)


def test_a_journal_that_fails_during_the_heat_maps_draws_a_warning(predict, monkeypatch):
    for path in sorted(Path("new").glob("*/*"))[3:]:
        path.unlink()
    draw = HeatMap.drawn_on

    def filling_the_disk(self, image):
        monkeypatch.setattr(Cache, "_attempt", lambda *_: OSError("No space left on device"))
        return draw(self, image)

    monkeypatch.setattr(HeatMap, "drawn_on", filling_the_disk)
    with redirect_stderr(io.StringIO()) as messages:
        predict("--heat_maps=maps")
    (message,) = messages.getvalue().splitlines()
    assert "cannot keep the progress of this run" in message
    assert "No space left" in message
    assert len(os.listdir("maps")) == 3


def test_the_file_is_that_of_predict_images(predict):
    PhotoClassifier.load_from_checkpoint("model.ckpt").predict_images("new").write_csv("expected.csv")
    assert predict()[1] == Path("expected.csv").read_bytes()


def test_an_image_that_has_changed_is_predicted_again(predict):
    predict(most=96)
    path = min(Path("new").glob("*/*"))
    status = path.stat()
    shutil.copy(max(Path("new").glob("*/*")), path)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    seen, *result = predict()
    assert (seen, result) == (COUNT - 96 + 8, list(predict()[1:]))


@pytest.mark.parametrize("change", ["weights", "costs", "damage"])
def test_the_results_of_another_model_or_a_damaged_journal_are_not_used(predict, change):
    predict(most=96)
    options = ["--costs=bébé=50"] * (change == "costs")
    if change == "weights":
        model = PhotoClassifier.load_from_checkpoint("model.ckpt")
        next(model.backbone.parameters()).mul_(1.01)
        model.save("model.ckpt")
    elif change == "damage":
        (journal,) = Path("out").iterdir()
        journal.write_bytes(journal.read_bytes()[:1000])
    assert predict(*options) == predict(*options)


def test_very_many_images_are_summarised_from_a_sample(predict, monkeypatch):
    monkeypatch.setattr("rqda_torch.photos._resuming._FOR_THE_DRIFT", 40)
    monkeypatch.setattr("rqda_torch.photos._prediction_file._KEPT_LOGITS", 1)
    monkeypatch.setattr("rqda_torch.photos._prediction_file._KEPT_IMAGES", 60)
    _, *expected = predict()
    predict(most=96)
    assert list(predict()[1:]) == expected
    for line in expected[1][2:5]:
        _, count, _, lower, _, upper = line.split()
        assert (count, float(lower[:-1]) < 100 / 3 < float(upper[:-1])) == ("40", True)

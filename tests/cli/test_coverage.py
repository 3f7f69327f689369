"""`predict --coverage`, the shares that `predict` prints, and the report's list of wrong labels."""

import re

import pytest
import torch
from helpers import blobs
from photos import SMALL, read_csv, write_photos, write_weights

from rqda_torch import ImprovedRQDAHead
from rqda_torch.exceptions import CoverageWarning
from rqda_torch.lightning import ImageClassifier
from rqda_torch.lightning.cli import main
from rqda_torch.photos import _findings as findings

CLOSE = {"a": (100, 100, 100), "b": (102, 100, 100), "c": (100, 102, 102)}
PREDICT = ["predict", "--ckpt_path=model.ckpt", "--images=new"]


@pytest.fixture
def model(_seeded_and_in_a_scratch_folder):
    write_weights()
    write_photos("photos", (6, 20, 40), CLOSE)
    write_photos("new", (2, 8, 20), CLOSE, seed=1)
    main(["fit", "photos", *SMALL])
    return ImageClassifier.load_from_checkpoint("model.ckpt")


@pytest.mark.slow
def test_candidates_and_shares(model, capsys):
    main(PREDICT)
    plain, without = read_csv("predictions.csv"), capsys.readouterr()
    main([*PREDICT, "--coverage=0.9"])
    table, printed = read_csv("predictions.csv"), capsys.readouterr()
    assert [row[:-1] for row in table] == plain
    assert "warning: class a has too few images to promise a coverage of 90%" in printed.err

    with pytest.warns(CoverageWarning):
        result = model.predict_images("new", coverage=0.9)
    assert [row[-1] for row in table] == ["candidates", *map("|".join, result.candidates)]
    assert [names[0] for names in result.candidates] == result.classes
    doubtful = sum("|" in row[-1] for row in table)
    assert doubtful > 1
    assert f"In need of a look: {doubtful} images" in printed.out

    for name, *values in zip("abc", *model.head.estimate_prevalence(logits=result.logits), strict=True):
        pattern = rf"^{name} +{result.classes.count(name)} +([\d.]+)% +([\d.]+)% to ([\d.]+)%$"
        shown = map(float, re.search(pattern, without.out, re.MULTILINE).groups())
        assert [*shown] == pytest.approx([100 * float(value) for value in values], abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*PREDICT, "--coverage=90"], "must be between 0 and 1"),
        (["fit", "photos", "--coverage=0.9"], "is for predict"),
    ],
)
def test_a_bad_coverage(model, arguments, message):
    with pytest.raises(SystemExit, match=message):
        main(arguments)


@pytest.mark.slow
def test_another_estimator_prints_only_counts(model, capsys):
    main(["fit", "photos", *SMALL, "--model.estimator=rmt"])
    capsys.readouterr()
    main(PREDICT)
    assert re.search(r"^class +predicted$", capsys.readouterr().out, re.MULTILINE)
    with pytest.raises(SystemExit, match='estimator="loo"'):
        main([*PREDICT, "--coverage=0.9"])


def test_the_report_lists_the_rows_of_find_label_issues():
    rows, labels = blobs((30, 60, 300), 10)
    labels = labels.where(torch.rand(390) > 0.05, torch.randint(3, (390,)))
    head = ImprovedRQDAHead(10, 3).fit(rows, labels).set_min_recall(0.9)
    suspects = findings.suspects(head, head.held_out_logits(rows, labels), labels)
    assert [suspect.row for suspect in suspects] == head.find_label_issues(rows, labels).tolist()
    assert len(suspects) > 10

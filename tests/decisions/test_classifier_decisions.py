"""The scikit-learn classifier gives the head's decisions, by its own labels."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, blobs, fitted

from rqda_torch.exceptions import CoverageWarning
from rqda_torch.sklearn import ImprovedRQDAClassifier


def test_data_frames_and_named_classes():
    rows, labels = blobs((6, 40, 80), 5, gap=3)
    frame = pd.DataFrame(rows.numpy(), columns=list("vwxyz"), index=np.arange(126)[::-1])
    names = np.array(["crack", "dent", "good"])[labels]
    classifier, head = ImprovedRQDAClassifier().fit(frame, names), fitted(rows, labels)
    with pytest.warns(CoverageWarning, match="class crack has too few rows"):
        sets = classifier.predict_set(frame)
    with pytest.warns(CoverageWarning, match="class 0 has too few rows"):
        assert sets.tolist() == head.predict_set(rows).tolist()
    assert_close(classifier.estimate_prevalence(frame).upper, head.estimate_prevalence(rows).upper)
    assert (
        classifier.find_label_issues(frame, names).tolist() == head.find_label_issues(rows, labels).tolist()
    )
    with pytest.raises(ValueError, match=r"not in classes: \['other'\]"):
        classifier.find_label_issues(frame, ["other", *names[1:]])

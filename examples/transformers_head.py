"""The head as the classifier of a transformers model: start from ordinary weights, fit, save and load."""

from typing import Any

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from sklearn.metrics import balanced_accuracy_score
from torch import nn
from transformers import Dinov2ForImageClassification

from rqda_torch import ImprovedRQDAHead


class HeadDinov2ForImageClassification(Dinov2ForImageClassification):
    """transformers picks a model's loss by the end of its name, so keep that."""

    def __init__(self, config: Any) -> None:
        super().__init__(config)
        self.classifier: Any = ImprovedRQDAHead(2 * config.hidden_size, config.num_labels)
        self.post_init()


digits = load_digits()
images = F.interpolate(torch.tensor(digits.images[::4, None] / 8 - 1).float(), 70).expand(-1, 3, -1, -1)
is_eight = torch.tensor(digits.target[::4] == 8).long()

model = HeadDinov2ForImageClassification.from_pretrained(
    "facebook/dinov2-small", id2label={0: "other", 1: "eight"}, use_kernels=False
)
head, model.classifier = model.classifier, nn.Identity()  # The model now returns the head's input.
with torch.no_grad():
    model.classifier = head.fit(model(images[:300]).logits, is_eight[:300])
print(head.report(["other", "eight"]))

model.save_pretrained("eights")
loaded = HeadDinov2ForImageClassification.from_pretrained("eights", use_kernels=False)
with torch.no_grad():
    predicted, truth = loaded(images[300:]).logits.argmax(1), is_eight[300:]
print(
    f"the loaded model's balanced accuracy on new images is {balanced_accuracy_score(truth, predicted):.3f}"
)

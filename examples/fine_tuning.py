"""A fine-tuning loop. The callback keeps the head fitted to the backbone as it changes.

The backbone learns its training rows, which then look too easy. So some rows are set aside: nothing trains
on them, and they give the head its biases and its estimates. The validation rows are others again.
"""

import timm
import torch
import torch.nn.functional as F
from lightning.pytorch import LightningModule, Trainer, seed_everything
from sklearn.datasets import load_digits
from timm.layers import freeze_batch_norm_2d
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset, random_split

from rqda_torch import ImprovedRQDAHead
from rqda_torch.lightning import RQDARefitCallback


class FineTuner(LightningModule):
    def __init__(self) -> None:
        super().__init__()
        network = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0, in_chans=1)
        freeze_batch_norm_2d(network)  # A few small batches would only spoil its statistics.
        self.backbone = nn.Sequential(nn.Upsample(64, mode="bilinear"), network)
        self.linear = nn.Linear(512, 2)
        self.head = ImprovedRQDAHead(512, 2)

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return F.cross_entropy(self.linear(self.backbone(batch[0])), batch[1])

    def validation_step(self, batch: list[Tensor], batch_idx: int) -> None:
        self.log("accuracy", (self.head.predict(self.backbone(batch[0])) == batch[1]).float().mean())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=1e-4)


seed_everything(0)
digits = load_digits()
images = torch.tensor(digits.images[:, None] / 8 - 1).float()
is_eight = torch.tensor(digits.target == 8).long()
train, calibration, validation, _ = random_split(TensorDataset(images, is_eight), [0.25, 0.1, 0.15, 0.5])

model = FineTuner()
refit = RQDARefitCallback(head="head", embed="backbone", calibration=DataLoader(calibration, batch_size=64))
trainer = Trainer(max_epochs=2, devices=1, callbacks=[refit])
trainer.fit(model, DataLoader(train, batch_size=32, shuffle=True), DataLoader(validation, batch_size=64))
print(model.head.report(["other", "eight"]))
print(f"validation accuracy {trainer.callback_metrics['accuracy']:.3f}")

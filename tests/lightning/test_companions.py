"""The callback beside what people add to a Trainer."""

import threading
import warnings
from pathlib import Path

import pytest
import pytorch_lightning
import torch
from helpers import assert_close, assert_same_fit, assert_same_state, blobs
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint, StochasticWeightAveraging
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.utils.data import IterableDataset, TensorDataset
from training import LABELS, ROWS, Model, assert_head_matches_backbone, loader, trainer

from rqda_torch import ImprovedRQDAHead
from rqda_torch.lightning import RQDARefitCallback

pytestmark = pytest.mark.filterwarnings("ignore:the backbone was trained")


class Checked(Model):
    checks = 0

    def validation_step(self, batch, batch_idx):
        assert_head_matches_backbone(self)
        self.checks += 1


def features(model, rows=ROWS):
    with torch.no_grad():
        return model.eval().backbone(rows)


@pytest.mark.slow
@pytest.mark.parametrize("weights_only", [False, True])
@pytest.mark.parametrize("order", [1, -1], ids=["head first", "average first"])
def test_weight_averaging_in_either_order(order, weights_only):
    model, plain = Checked(), Model()
    saver = ModelCheckpoint("saved", save_top_k=-1, save_weights_only=weights_only)
    callbacks = [RQDARefitCallback(), EMAWeightAveraging(decay=0.8)][::order]
    torch.manual_seed(1)
    trainer(*callbacks, saver, enable_checkpointing=True).fit(model, loader(), loader(batch_size=99))
    assert model.checks == 3
    assert_head_matches_backbone(model)
    for path in Path("saved").iterdir():
        assert_head_matches_backbone(Model.load_from_checkpoint(path))
    torch.manual_seed(1)
    trainer(EMAWeightAveraging(decay=0.8)).fit(plain, loader(), loader(batch_size=99))
    assert_same_state(model.backbone.state_dict(), plain.backbone.state_dict())


def test_stochastic_weight_averaging():
    model = Model()
    trainer(RQDARefitCallback(), StochasticWeightAveraging(0.05, 1), max_epochs=3).fit(model, loader())
    assert_head_matches_backbone(model)


def test_validation_and_checkpoints_between_refits():
    model, saver = Checked(), ModelCheckpoint("saved", every_n_train_steps=3, save_top_k=-1)
    run = trainer(RQDARefitCallback(every_n_epochs=9), saver, enable_checkpointing=True, val_check_interval=2)
    run.fit(model, loader(), loader(batch_size=99))
    assert (model.checks, len(list(Path("saved").iterdir()))) == (5, 3)
    for path in Path("saved").iterdir():
        assert_head_matches_backbone(Model.load_from_checkpoint(path))


def test_another_callback_that_changes_the_weights_last():
    class Prune(Callback):
        def on_train_end(self, trainer, pl_module):
            pl_module.backbone[0].weight.data[0] = 0

    model = Model()
    trainer(RQDARefitCallback(), Prune()).fit(model, loader())
    assert_head_matches_backbone(model)


def test_no_pass_comes_after_the_model_has_left_its_device():
    events = []

    class Moving(Model):
        def cpu(self):
            events.append("moved")
            return super().cpu()

    def embed(module, batch):
        events.append("embedded")
        return module.backbone(batch[0]), batch[1]

    trainer(RQDARefitCallback(embed=embed), EMAWeightAveraging(decay=0.9)).fit(Moving(), loader())
    assert set(events[events.index("moved") :]) == {"moved"}


def test_batch_hooks_do_not_augment_the_pass():
    class Augmenting(Model):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return [batch[0] + torch.randn_like(batch[0]), batch[1]] if self.trainer.training else batch

    model = Augmenting()
    trainer(RQDARefitCallback()).fit(model, loader())
    assert_head_matches_backbone(model)


def test_a_module_that_caches_until_train_is_called():
    class Caching(nn.Linear):
        cache = None

        def train(self, mode=True):
            self.cache = None if mode else self.cache
            return super().train(mode)

        def forward(self, rows):
            if not self.training and self.cache is None:
                self.cache = self.weight.detach().clone()
            return rows @ (self.weight if self.training else self.cache).T

    model = Model()
    model.backbone[0] = Caching(6, 8)
    trainer(RQDARefitCallback(), max_epochs=3).fit(model, loader())
    model.backbone[0].cache = None
    assert_head_matches_backbone(model)


def test_a_stream_that_was_passed_is_read_whole():
    class Rows(IterableDataset):
        def __iter__(self):
            return zip(ROWS, LABELS, strict=True)

    model = Model()
    trainer(RQDARefitCallback(dataloader=loader(Rows())), limit_train_batches=1).fit(model, loader())
    assert_head_matches_backbone(model)


def test_the_learning_rate_finder():
    model = Model()
    model.lr, run = 0.1, trainer(RQDARefitCallback())
    assert len(Tuner(run).lr_find(model, loader(), loader(), num_training=8).results["lr"]) > 2
    run.fit(model, loader(), loader())
    assert_head_matches_backbone(model)


def test_an_example_input():
    class Summarised(Model):
        def forward(self, rows):
            return self.head(self.backbone(rows))

    model = Summarised()
    model.example_input_array = ROWS[:2]
    trainer(RQDARefitCallback(), enable_model_summary=True).fit(model, loader())
    assert_head_matches_backbone(model)


def test_the_old_import_name():
    class Old(pytorch_lightning.LightningModule):
        training_step, configure_optimizers = Model.training_step, Model.configure_optimizers

    model, parts = Old(), Model()
    model.backbone, model.linear, model.head = parts.backbone, parts.linear, parts.head
    run = pytorch_lightning.Trainer(accelerator="cpu", max_epochs=1, callbacks=[RQDARefitCallback()])
    run.fit(model, loader())
    assert_head_matches_backbone(model)


def test_a_default_device_does_not_reach_the_pass(monkeypatch):
    # In torch 2.9, resetting the default device breaks `get_default_device` for the rest of the process.
    monkeypatch.setattr(torch, "_GLOBAL_DEVICE_CONTEXT", threading.local())

    class Elsewhere(Callback):
        """The meta device stands in for a GPU: whatever lands on it by default cannot be read."""

        def __init__(self, device):
            self.device = device

        def on_train_start(self, trainer, pl_module):
            torch.set_default_device(self.device)

    model, batches = Model(frozen=True), list(loader())
    try:
        run = trainer(Elsewhere("meta"), RQDARefitCallback(dataloader=batches), Elsewhere(None), max_epochs=1)
        run.fit(model, loader())
    finally:
        torch.set_default_device(None)
    assert_head_matches_backbone(model)


@pytest.mark.parametrize("key", [2, "patient"])
def test_groups_and_ignored_labels(key):
    patients, labels = [f"p{index // 3}" for index in range(71)], LABELS.index_fill(0, torch.arange(4), 255)
    rows = list(zip(ROWS, labels, patients, strict=True))
    dataset = rows if key == 2 else [dict(zip(("image", "label", key), row, strict=True)) for row in rows]
    model = Model(frozen=True)
    model.training_step = lambda *_: model.linear.bias.sum()
    trainer(RQDARefitCallback(groups=key, ignore_index=255)).fit(model, loader(dataset))
    seen = features(model)[4:]
    assert_same_fit(model.head, ImprovedRQDAHead(5, 2).fit(seen, LABELS[4:], groups=patients[4:]), seen, 1e-3)


def test_learnt_rows_are_named_once_and_in_the_report():
    model, frozen = Model(), Model(frozen=True)
    with warnings.catch_warnings(record=True, action="always") as caught:
        trainer(RQDARefitCallback(), max_epochs=3).fit(model, loader())
        trainer(RQDARefitCallback(), max_epochs=3).fit(frozen, loader())
    assert sum("calibration=loader" in str(each.message) for each in caught) == 1
    assert ["backbone was trained" in str(each.head.report()) for each in (model, frozen)] == [True, False]


@pytest.mark.parametrize("lazily", [False, True])
def test_calibration_rows_set_the_estimate_and_survive_a_checkpoint(lazily):
    new, labels = blobs((12, 20), 6, gap=4)
    held_out = loader(TensorDataset(new.float(), labels))
    run = trainer(
        RQDARefitCallback(calibration=(lambda: held_out) if lazily else held_out), enable_checkpointing=True
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        run.fit(Model(), loader())
    assert not [each for each in caught if "backbone was trained" in str(each.message)]
    model = Model.load_from_checkpoint(run.checkpoint_callback.best_model_path)
    expected = (
        ImprovedRQDAHead(5, 2).fit(features(model), LABELS).calibrate(features(model, new.float()), labels)
    )
    assert_same_fit(model.head, expected, features(model), 1e-3)
    assert_close(run.callback_metrics["head/estimated_error"], expected.estimated_error, 1e-3)

"""Costs and targets last through the callback's refits."""

import pytest
import torch
from helpers import assert_close
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint
from training import LABELS, ROWS, Model, loader, trainer

from rqda_torch import ImprovedRQDAHead
from rqda_torch.lightning import RQDARefitCallback

pytestmark = pytest.mark.filterwarnings("ignore::rqda_torch.exceptions.RQDAWarning")


def assert_decides_as_a_plain_fit(model, calibrate=False):
    with torch.no_grad():
        features = model.eval().backbone(ROWS)
    plain = ImprovedRQDAHead(5, 2).fit(features, LABELS)
    if calibrate:
        plain.calibrate(features, LABELS)
    cheapest = plain.set_costs([1, 50], [1, 9])(features)
    assert_close(model.head(features), plain.set_min_recall(0.8, 0)(features), 1e-3)
    assert (cheapest - plain(features)).abs().max() > 1


@pytest.mark.parametrize("calibrate", [False, True])
def test_the_callback_takes_costs_and_targets_and_every_checkpoint_has_them(calibrate):
    options = {"costs": [1, 50], "prevalence": {"good": 9, 0: 1}, "min_recall": {"crack": 0.8}}
    callback, model = RQDARefitCallback(**options, calibration=loader() if calibrate else None), Model()
    model.class_names = ["crack", "good"]
    saver = ModelCheckpoint("saved", save_top_k=-1)
    trainer(callback, saver, enable_checkpointing=True).fit(model, loader(), loader())
    assert_decides_as_a_plain_fit(model, calibrate)
    assert_decides_as_a_plain_fit(Model.load_from_checkpoint("saved/epoch=0-step=5.ckpt"), calibrate)


def test_what_a_hook_sets_during_validation_stays():
    class Operate(Callback):
        def on_validation_epoch_end(self, trainer, pl_module):
            if trainer.current_epoch == 0 and not trainer.sanity_checking:
                pl_module.head.set_costs([1, 50], [1, 9]).set_min_recall(0.8, 0)

    trainer(RQDARefitCallback(), EMAWeightAveraging(decay=0.5), Operate()).fit(
        model := Model(), loader(), loader()
    )
    assert_decides_as_a_plain_fit(model)


def test_the_callbacks_targets_apply_to_a_checkpoint_that_had_none():
    (first := trainer(RQDARefitCallback())).fit(Model(), loader())
    first.save_checkpoint("plain.ckpt")
    callback = RQDARefitCallback(costs=[1, 50], prevalence=[1, 9], min_recall={0: 0.8})
    trainer(callback).test(model := Model(), loader(), ckpt_path="plain.ckpt", verbose=False)
    assert_decides_as_a_plain_fit(model)


def test_a_bad_target_stops_the_run_before_it_trains():
    run = trainer(RQDARefitCallback(min_precision={"crack": 0.9}))
    with pytest.raises(ValueError, match="min_precision names 'crack'"):
        run.fit(Model(), loader())
    assert run.global_step == 0

"""Tools that take a module's state for granted."""

import copy

import pytest
import torch
import torch.distributed.checkpoint as dcp
from helpers import assert_close, blobs, fitted
from timm.utils import ModelEmaV3
from torch import nn
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict

from rqda_torch import ImprovedRQDAHead

ROWS, LABELS = blobs((20, 30, 50), 6)
ROWS = ROWS.float()


def network(rows=None):
    head = ImprovedRQDAHead(6, 3) if rows is None else fitted(rows, LABELS)
    return nn.Sequential(nn.Linear(6, 6), head).eval()


@pytest.mark.filterwarnings("ignore:`torch.jit", "error::torch.jit.TracerWarning")
@pytest.mark.parametrize("labels", [LABELS, LABELS % 2], ids=["three", "two"])
def test_jit_trace(labels):
    model = nn.Sequential(nn.Linear(6, 6), fitted(ROWS, labels))
    torch.jit.trace(model, ROWS[:4]).save("traced.pt")
    assert_close(torch.jit.load("traced.pt")(ROWS), model(ROWS), 1e-5)


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_distributed_checkpoint():
    model, fresh = network(ROWS), network()
    dcp.save(get_model_state_dict(model), checkpoint_id="saved")
    state = get_model_state_dict(fresh)
    dcp.load(state, checkpoint_id="saved")
    set_model_state_dict(fresh, state)
    assert torch.equal(fresh(ROWS), model(ROWS))


@pytest.mark.parametrize("foreach", [True, False])
@pytest.mark.parametrize("first", [None, ROWS], ids=["unfitted", "fitted"])
def test_timm_ema_averages_the_weights_and_leaves_the_head_whole(first, foreach):
    model = network(first)
    ema, before = ModelEmaV3(model, decay=0.75, foreach=foreach), copy.deepcopy(model)
    model[1].fit(ROWS + 0.1 * torch.randn_like(ROWS), LABELS)
    model[0].bias.data += 1
    with pytest.warns(UserWarning, match="cannot be averaged.*refit the head"):
        ema.update(model)
    assert_close(ema.module[0].bias, before[0].bias + 0.25, 1e-6)
    assert ema.module[1].is_fitted == (first is not None)
    if first is not None:
        assert torch.equal(ema.module[1](ROWS), before[1](ROWS))


def test_an_averaged_state_dict_is_refused_with_advice_and_changes_nothing():
    model, states = network(ROWS), [network(ROWS + shift).state_dict() for shift in (1, 2)]
    before = model[1](ROWS)
    with pytest.raises(RuntimeError, match="Average the other weights, then refit the head"):
        model.load_state_dict({key: (states[0][key] + states[1][key]) / 2 for key in states[0]})
    assert torch.equal(model[1](ROWS), before)


def test_writing_into_a_state_dict_does_not_reach_the_head():
    head = fitted(ROWS, LABELS)
    before = head(ROWS)
    for value in head.state_dict().values():
        value.zero_()
    assert torch.equal(copy.deepcopy(head)(ROWS), before)

"""Saving, loading and casting."""

import copy
import gc
import pickle

import pytest
import torch
from helpers import assert_same_fit, assert_same_state, blobs, fitted

from rqda_torch import ClassStatistics, ImprovedRQDAHead, StandardRQDAHead

ROWS, LABELS = blobs((8, 60), 10, gap=4)


def reloaded(state):
    torch.save(state, "state.pt")
    return torch.load("state.pt", weights_only=True)


@pytest.mark.parametrize("estimator", ["loo", "rmt", "paper"])
def test_a_fitted_state_loads_into_a_fresh_head(estimator):
    head = fitted(ROWS, LABELS, estimator).set_priors([1, 3])
    fresh = torch.nn.Sequential(ImprovedRQDAHead(10, 2))
    fresh.load_state_dict(reloaded(torch.nn.Sequential(head).state_dict()))
    for other in (fresh[0], copy.deepcopy(head), pickle.loads(pickle.dumps(head))):
        assert torch.equal(other(ROWS), head(ROWS))
        assert other.report() == head.report()


def test_a_head_built_on_the_meta_device_takes_an_assigned_state():
    with torch.device("meta"):
        head = ImprovedRQDAHead(10, 2)
    assert copy.deepcopy(head).device.type == "meta"
    head.load_state_dict(fitted(ROWS, LABELS).state_dict(), assign=True)
    assert_same_fit(head, fitted(ROWS, LABELS), ROWS)


def test_an_unfitted_state_loads_into_a_fitted_head():
    head = fitted(ROWS, LABELS)
    head.load_state_dict(reloaded(ImprovedRQDAHead(10, 2).state_dict()))
    assert not head.is_fitted


def test_a_checkpoint_of_a_linear_layer_can_be_skipped():
    model, state = (
        torch.nn.Sequential(fitted(ROWS, LABELS)),
        torch.nn.Sequential(torch.nn.Linear(10, 2)).state_dict(),
    )
    assert model.load_state_dict(state, strict=False) == (["0.format_version"], ["0.weight", "0.bias"])
    assert model[0].is_fitted


@pytest.mark.parametrize("cast", [lambda m: m.half(), lambda m: m.to(torch.bfloat16), lambda m: m.float()])
def test_casting_a_parent_leaves_the_state_intact(cast):
    head = fitted(ROWS, LABELS)
    cast(torch.nn.Sequential(torch.nn.Linear(10, 10), head))
    assert_same_state(head.state_dict(), fitted(ROWS, LABELS).state_dict())
    assert torch.equal(head(ROWS), fitted(ROWS, LABELS)(ROWS))


@pytest.mark.parametrize("width", [10, 200])
def test_the_state_holds_no_training_row(width):
    rows, labels = blobs((8, 60), width, gap=4)
    stored = torch.cat(
        [v.reshape(-1, width) for v in fitted(rows, labels).state_dict().values() if v.shape[-1:] == (width,)]
    )
    for candidates in (rows, rows - rows[labels == 1].mean(0)):
        assert torch.cosine_similarity(stored[:, None], candidates, dim=2).abs().max() < 0.99


def test_refits_leave_nothing_behind():
    def live_tensors():
        gc.collect()
        return sum(type(item) is torch.Tensor for item in gc.get_objects())

    head = fitted(ROWS, LABELS)
    before = live_tensors()
    for _ in range(5):
        head.fit(ROWS, LABELS)
    assert live_tensors() <= before


DAMAGE = {
    "missing": lambda value: None,
    "changed": lambda value: value + 1 if value.dtype != torch.bool else ~value,
    "cast": lambda value: value.half(),
    "reshaped": lambda value: torch.stack([value, value]),
    "text": lambda value: "?",
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_every_damaged_entry_is_refused_by_name(damage):
    statistics = ClassStatistics(10, 2, sample_size=16).update(ROWS, LABELS)
    other_rows, other_labels = blobs((9, 30), 10, seed=3)
    for source, target in (
        (fitted(ROWS, LABELS), fitted(other_rows, other_labels)),
        (statistics, ClassStatistics(10, 2).update(other_rows, other_labels)),
    ):
        before = copy.deepcopy(target.state_dict())
        for name, value in source.state_dict().items():
            if value.numel() == 0 or (name == "format_version" and damage is DAMAGE["cast"]):
                continue
            state = {k: v for k, v in {**source.state_dict(), name: damage(value)}.items() if v is not None}
            with pytest.raises(
                (RuntimeError, ValueError), match=name.removeprefix("saved.").replace("_", ".")
            ):
                target.load_state_dict(state)
        assert_same_state(target.state_dict(), before)


def test_a_newer_format_or_another_head_is_refused():
    head = fitted(ROWS, LABELS)
    for state, message in (
        (head.state_dict() | {"format_version": torch.tensor(99)}, "format version 99.*upgrade"),
        (fitted(ROWS[:, :9], LABELS).state_dict(), "in_features=9"),
        (StandardRQDAHead(10, 2).fit(ROWS, LABELS).state_dict(), "'standard' rule"),
    ):
        with pytest.raises(RuntimeError, match=message):
            head.load_state_dict(state, strict=False)
    assert_same_fit(head, fitted(ROWS, LABELS), ROWS)

"""The callback sees each training row exactly once, whatever the loader."""

import itertools
import weakref

import pytest
import torch
from torch.utils import data
from training import DATA, LABELS, ROWS, Model, assert_head_matches_backbone, loader, trainer

from rqda_torch.lightning import RQDARefitCallback

SUBSET = list(range(0, 71, 2))


class Stream(data.IterableDataset):
    def __iter__(self):
        return zip(ROWS, LABELS, strict=True)


class Drawn(data.Sampler):
    """Draws with replacement from some rows, with a generator of its own."""

    def __init__(self, rows):
        self.rows, self.generator = torch.tensor(rows), torch.Generator().manual_seed(0)

    def __len__(self):
        return 32

    def __iter__(self):
        return iter(self.rows[torch.randint(len(self.rows), (32,), generator=self.generator)].tolist())


class Shifted(data.DataLoader):
    def __iter__(self):
        return ((x + 1, y) for x, y in super().__iter__())


ALL_ROWS = {
    "drop_last": lambda: loader(shuffle=True, drop_last=True),
    "weighted": lambda: loader(sampler=data.WeightedRandomSampler(1 / LABELS.bincount()[LABELS], 96)),
    "replacement": lambda: loader(sampler=data.RandomSampler(DATA, True, 32)),
    "batch sampler": lambda: data.DataLoader(
        DATA, batch_sampler=data.BatchSampler(data.RandomSampler(DATA), 16, True)
    ),
    "batched indices": lambda: loader(
        batch_size=None, sampler=data.BatchSampler(data.RandomSampler(DATA), 16, True)
    ),
    "custom": lambda: loader(sampler=Drawn(list(range(71)))),
    "persistent": lambda: loader(num_workers=2, persistent_workers=True, drop_last=True),
    "stream": lambda: loader(Stream(), drop_last=True),
    "stream in workers": lambda: loader(Stream(), num_workers=2),
    "extra fields": lambda: loader([(x, y, "name", 3) for x, y in DATA]),
    "dicts": lambda: loader([{"id": "name", "label": y, "image": x} for x, y in DATA]),
}
SOME_ROWS = {
    "subset sampler": lambda: loader(sampler=data.SubsetRandomSampler(SUBSET), drop_last=True),
    "list": lambda: loader(sampler=SUBSET * 2),
    "list of batches": lambda: data.DataLoader(DATA, batch_sampler=[SUBSET[:20], SUBSET[10:]]),
    "zero weights": lambda: loader(sampler=data.WeightedRandomSampler([1.0, 0.0] * 35 + [1.0], 32)),
    "custom subset": lambda: loader(sampler=Drawn(SUBSET)),
}


def fit(train, **settings):
    model = Model()
    trainer(RQDARefitCallback(**settings), max_epochs=1).fit(model, train, loader())
    return model


@pytest.mark.slow
@pytest.mark.parametrize("train", ALL_ROWS.values(), ids=ALL_ROWS)
def test_every_row_once(train):
    assert_head_matches_backbone(fit(train()))


@pytest.mark.parametrize("train", SOME_ROWS.values(), ids=SOME_ROWS)
def test_rows_that_the_sampler_holds_out_stay_out(train):
    assert_head_matches_backbone(fit(train()), ROWS[SUBSET], LABELS[SUBSET])


@pytest.mark.parametrize(
    "own", [Shifted(DATA, 16, drop_last=True), lambda: Shifted(DATA, 16), list(Shifted(DATA, 16))]
)
def test_a_loader_of_the_users_own(own):
    assert_head_matches_backbone(fit(loader(), dataloader=own), ROWS + 1)


def test_an_endless_stream_ends_with_the_trainers_epoch():
    class Endless(data.IterableDataset):
        def __iter__(self):
            return itertools.cycle(Stream())

    model = Model()
    trainer(RQDARefitCallback(), limit_train_batches=4).fit(model, loader(Endless()))
    assert_head_matches_backbone(model, ROWS[:64], LABELS[:64])


def test_batch_hooks_apply():
    class Normalising(Model):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            return batch[0] + 1, batch[1]

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0] / 2, batch[1]

    model = Normalising()
    trainer(RQDARefitCallback()).fit(model, loader())
    assert_head_matches_backbone(model, (ROWS + 1) / 2)


def test_a_function_embeds_and_its_outputs_are_not_held():
    outputs = []

    def embed(module, batch):
        assert sum(output() is not None for output in outputs) <= 1
        features = module.backbone(batch[0]).double()
        outputs.append(weakref.ref(features))
        return features, batch[1]

    assert_head_matches_backbone(fit(loader(), embed=embed))
    assert len(outputs) == 10

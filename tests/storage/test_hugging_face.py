"""The head as the classifier of a transformers model, and under accelerate."""

import accelerate
import pytest
import torch
import transformers as hf
from helpers import assert_close, assert_same_state, blobs, fitted
from safetensors.torch import load_file, save_file
from torch import nn

from rqda_torch import ImprovedRQDAHead, NotFittedError

TINY = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
LABELS = (torch.arange(48) < 12).long()


class WithHead:
    def __init__(self, config):
        super().__init__(config)
        self.classifier = ImprovedRQDAHead(config.hidden_size, config.num_labels)
        self.post_init()


class HeadViTForImageClassification(WithHead, hf.ViTForImageClassification):
    pass


class HeadBertForSequenceClassification(WithHead, hf.BertForSequenceClassification):
    pass


@pytest.fixture(params=["images", "text"])
def started(request):
    """A model from ordinary weights, with its head fitted, and the inputs of that fit."""
    if request.param == "images":
        kind, plain = (
            HeadViTForImageClassification,
            hf.ViTForImageClassification(hf.ViTConfig(**TINY, image_size=16, patch_size=8)),
        )
        inputs = {"pixel_values": torch.randn(48, 3, 16, 16) + LABELS.view(-1, 1, 1, 1)}
    else:
        kind, plain = (
            HeadBertForSequenceClassification,
            hf.BertForSequenceClassification(hf.BertConfig(**TINY, vocab_size=40, initializer_range=0.3)),
        )
        inputs = {"input_ids": torch.randint(1, 20, (48, 6)) + 20 * LABELS[:, None]}
    plain.save_pretrained("ordinary")
    model = kind.from_pretrained("ordinary", use_kernels=False)
    assert model.classifier.device == model.device
    with pytest.raises(NotFittedError):
        model(**inputs)
    plain.classifier = nn.Identity()
    rows = plain.eval()(**inputs).logits.detach()
    model.classifier.fit(rows, LABELS)
    assert_close(model(**inputs).logits, fitted(rows, LABELS)(rows), 1e-4)
    return model, inputs


@pytest.mark.parametrize("options", [{}, {"dtype": torch.bfloat16}, {"device_map": "auto"}])
def test_from_pretrained_reads_what_save_pretrained_wrote(started, options):
    model, _ = started
    model.save_pretrained("saved", max_shard_size="5KB")
    again, found = type(model).from_pretrained(
        "saved", use_kernels=False, output_loading_info=True, **options
    )
    assert not any(found.values())
    assert_same_state(again.classifier.state_dict(), model.classifier.state_dict())
    assert not list(again.classifier.buffers())


@pytest.mark.slow
def test_the_trainer_trains_through_the_head_saves_and_resumes(started):
    model, inputs = started
    rows = [
        {name: value[row] for name, value in inputs.items()} | {"labels": LABELS[row]} for row in range(48)
    ]

    def trainer(model, steps):
        arguments = hf.TrainingArguments(
            "runs", max_steps=steps, save_steps=1, use_cpu=True, disable_tqdm=True
        )
        return hf.Trainer(model, arguments, train_dataset=rows)

    before = model(**inputs).logits
    trainer(model, 1).train()
    assert not torch.equal(model.eval()(**inputs).logits, before)
    again = type(model).from_pretrained("runs/checkpoint-1", use_kernels=False)
    assert_close(trainer(again, 1).predict(rows).predictions, model(**inputs).logits, 1e-3)
    trainer(resumed := type(model)(model.config), 2).train(resume_from_checkpoint=True)
    assert_same_state(resumed.classifier.state_dict(), model.classifier.state_dict())


def network(**settings):
    head = fitted(*blobs((30, 60), 12), **settings) if settings else ImprovedRQDAHead(12)
    return nn.Sequential(nn.Linear(12, 12), head)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"max_rank": 3, "gamma": 1.0}, {"estimator": "rmt"}, {}])
@pytest.mark.parametrize("device_map", [{"": "cpu"}, {"0": "cpu", "1": "cpu"}, "auto"])
def test_accelerate_loads_into_an_empty_model(settings, device_map):
    model = network(**settings)
    accelerate.Accelerator().save_model(model, "saved")
    with accelerate.init_empty_weights(include_buffers=True):
        again = network()
    again = accelerate.load_checkpoint_and_dispatch(again, "saved", device_map)
    assert_same_state(again.state_dict(), model.state_dict())
    assert again[1].device.type == "cpu"


def test_accelerate_saves_and_restores_a_run():
    first, second = accelerate.Accelerator(), accelerate.Accelerator()
    model, again = first.prepare(network(gamma=1.0)), second.prepare(network())
    first.save_state("run")
    second.load_state("run")
    assert_same_state(again.state_dict(), model.state_dict())


def test_a_loader_that_rounds_or_damages_the_head_is_refused():
    save_file(network(gamma=1.0).state_dict(), "model.safetensors")
    with pytest.raises(ValueError, match="damaged.*cast the model afterwards"):
        accelerate.load_checkpoint_in_model(network(), "model.safetensors", {"": "cpu"}, dtype=torch.float16)
    save_file(load_file("model.safetensors") | {"1.format_version": torch.tensor(9)}, "newer.safetensors")
    with pytest.raises(ValueError, match="format version 9"):
        accelerate.load_checkpoint_in_model(network(), "newer.safetensors", {"": "cpu"})

"""`rqda-torch export`."""

import argparse
import json
import warnings
from dataclasses import asdict
from pathlib import Path

import torch
import yaml
from torch import Tensor, nn

from rqda_torch._cli.checkpoints import read_checkpoint
from rqda_torch._cli.operating_point import OperatingPoint
from rqda_torch._photos.inference import classify
from rqda_torch._photos.writing import replacing, writable
from rqda_torch.lightning._refit.batches import features_of
from rqda_torch.lightning.module import ImageClassifier

_TOLERANCE = 1e-2  # Of a probability.


class _Outputs(nn.Module):
    def __init__(self, model: ImageClassifier) -> None:
        super().__init__()
        self.backbone, self.head, self.limit = model.backbone, model.head, model.unfamiliar_above
        self.names = ["logits", "probabilities", *([] if self.limit is None else ["unfamiliar"])]

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        logits, unfamiliar = classify(self.head, features_of(self.backbone, images), self.limit)
        return logits, logits.softmax(1), *([] if unfamiliar is None else [unfamiliar])


def run(words: list[str]) -> None:
    parser = argparse.ArgumentParser("rqda-torch export", add_help=False)
    parser.add_argument("--ckpt_path", type=Path, required=True)
    parser.add_argument("--output")
    parser.add_argument("--model.priors", dest="priors", type=yaml.safe_load)
    parser.add_argument("--min_recall")
    options = parser.parse_args(words)
    try:
        import onnxruntime
        import onnxscript  # noqa: F401
    except ImportError as error:
        raise ImportError(
            f"export needs more packages ({error}): pip install onnxscript onnxruntime"
        ) from None

    checkpoint = read_checkpoint(options.ckpt_path)
    output = writable(options.output or options.ckpt_path.with_suffix(".onnx"), beside=options.ckpt_path)
    model = ImageClassifier(**checkpoint["hyper_parameters"])
    model.on_load_checkpoint(checkpoint)
    model.load_state_dict(checkpoint["state_dict"])
    model.float().eval()
    OperatingPoint(options.priors, options.min_recall).apply(model)

    network, images = _Outputs(model).eval(), torch.randn(3, 3, *model.preprocessing.shape)
    with warnings.catch_warnings(action="ignore"):  # They are about the exporter's own internals.
        program = torch.onnx.export(
            network,
            (images[:2],),
            input_names=["images"],
            output_names=network.names,
            dynamic_shapes=[{0: "batch"}],
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    program.model.metadata_props["class_names"] = json.dumps(model.class_names)
    program.model.metadata_props["preprocessing"] = json.dumps(asdict(model.preprocessing))
    with replacing(output) as draft, torch.no_grad():
        program.save(draft, external_data=False)
        session = onnxruntime.InferenceSession(draft, providers=["CPUExecutionProvider"])
        exported = torch.from_numpy(session.run(["probabilities"], {"images": images.numpy()})[0])
        if not torch.allclose(exported, network(images)[1], atol=_TOLERANCE):
            raise ValueError("ONNX Runtime does not reproduce this model, so nothing was written")
    height, width = model.preprocessing.shape
    print(f"Wrote {output}: images (batch, 3, {height}, {width}) in; {', '.join(network.names)} out")
    print("Its metadata hold class_names, and the preprocessing that the images need first")

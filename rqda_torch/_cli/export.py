"""`rqda-torch export`."""

import argparse
from pathlib import Path

import yaml

from rqda_torch._cli.checkpoints import read_checkpoint
from rqda_torch._cli.operating_point import OperatingPoint
from rqda_torch.lightning.module import ImageClassifier
from rqda_torch.photos._export import INPUTS
from rqda_torch.photos._writing import writable


def run(words: list[str]) -> None:
    parser = argparse.ArgumentParser("rqda-torch export", add_help=False)
    parser.add_argument("--ckpt_path", type=Path, required=True)
    parser.add_argument("--output")
    parser.add_argument("--input", choices=INPUTS, default="float32")
    parser.add_argument("--model.priors", dest="priors", type=yaml.safe_load)
    parser.add_argument("--min_recall")
    options = parser.parse_args(words)

    checkpoint = read_checkpoint(options.ckpt_path)
    output = writable(options.output or options.ckpt_path.with_suffix(".onnx"), beside=options.ckpt_path)
    model = ImageClassifier(**checkpoint["hyper_parameters"])
    model.on_load_checkpoint(checkpoint)
    model.load_state_dict(checkpoint["state_dict"])
    OperatingPoint(options.priors, options.min_recall).apply(model)
    _, *weights = model.export_onnx(output, input=options.input)

    outputs = "logits, probabilities" + ("" if model.unfamiliar_above is None else ", unfamiliar")
    if options.input == "uint8":
        print(f"Wrote {output}: uint8 RGB images (batch, height, width, 3) of any size in; {outputs} out")
    else:
        height, width = model.preprocessing.shape
        print(f"Wrote {output}: images (batch, 3, {height}, {width}) in; {outputs} out")
        print("Its metadata hold class_names, and the preprocessing that the images need first")
        print("With --input uint8 the graph does that itself, and cannot be given the wrong resize")
    for file in weights:
        print(f"Its weights are in {file}. Keep the two files together, under these names")

"""The exported uint8 graph and its int8 copy under ONNX Runtime, beside `predict_images`."""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import onnxruntime
from onnxruntime.quantization import quantize_dynamic
from PIL import Image

from benchmarks.peers import balanced_error, class_means
from benchmarks.tables import show
from rqda_torch import PhotoClassifier
from rqda_torch._data.layout import labels_of
from rqda_torch.lightning import ImageFolderData
from rqda_torch.photos._classifier import BEST_BACKBONE, FAST_BACKBONE


def quantized(graph: Path) -> Path:
    """The recipe of docs/how-to/photo-onnx.md."""
    copy = graph.with_name("int8.onnx")
    quantize_dynamic(graph, copy, op_types_to_quantize=["MatMul"], per_channel=True, reduce_range=True)
    return copy


def _answers(graph: Path, paths: list[Path]) -> tuple[np.ndarray, np.ndarray, float]:
    """Probabilities, the unfamiliar flags, and the seconds, with one photo a call and its decoding."""
    session, start = onnxruntime.InferenceSession(graph), time.perf_counter()
    outputs = [
        session.run(
            ["probabilities", "unfamiliar"], {"images": np.asarray(Image.open(path).convert("RGB"))[None]}
        )
        for path in paths
    ]
    probabilities, flags = map(np.concatenate, zip(*outputs, strict=True))
    return probabilities, flags, time.perf_counter() - start


def _rows(name: str, source: Path, backbone: str, cache: Path, scratch: Path) -> Iterator[list[str]]:
    with warnings.catch_warnings(action="ignore"):
        model = PhotoClassifier.from_images(source, backbone, cache=cache, progress=False)
    test = ImageFolderData(str(source)).items("test")
    paths, truth = [item.path for item in test], np.array(labels_of(test, model.class_names or []))
    start, own = time.perf_counter(), model.predict_images(paths)
    expected = own.probabilities.numpy()
    results = {"predict_images": (expected, np.asarray(own.unfamiliar), time.perf_counter() - start)}
    (graph,) = model.export_onnx(scratch / "model.onnx", input="uint8")
    results["uint8 graph"] = _answers(graph, paths)
    if backbone == BEST_BACKBONE:  # A CNN has no MatMul to quantize.
        results["its int8 copy"] = _answers(quantized(graph), paths)
    for way, (probabilities, flags, seconds) in results.items():
        agreement = np.mean(probabilities.argmax(1) == expected.argmax(1))
        shares = agreement, balanced_error(probabilities, truth), class_means(flags, truth).mean()
        yield [
            name,
            backbone,
            way,
            *(f"{100 * share:.1f}" for share in shares),
            f"{len(paths) / seconds:.1f}",
        ]


def run(sources: dict[str, Path], cache: Path, scratch: Path) -> None:
    header = ["task", "backbone", "run by", "same class, %", "error, %", "unfamiliar, %", "images a second"]
    rows = (
        row
        for name, source in sources.items()
        for backbone in (BEST_BACKBONE, FAST_BACKBONE)
        for row in _rows(name, source, backbone, cache, scratch)
    )
    show("Exported graphs on the test photos", header, rows)

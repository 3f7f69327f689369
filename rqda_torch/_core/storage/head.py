"""The saved form of a head's fit. Every name here is part of the format."""

import json
import struct
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from rqda_torch._core.decisions.targets import with_inferred_targets
from rqda_torch._core.error_estimators import Determinants, GaussianEstimator, HeldOutEstimator
from rqda_torch._core.fit import SKETCH_WIDTH, CalibrationFolds, Dependence, Fit, OODScores, Rule
from rqda_torch._core.operating_point import from_dict
from rqda_torch._core.settings import Settings

# For each part of a fit: the name of a saved entry, and the field that it fills.
_FIT = {
    "counts": "counts",
    "gammas": "gammas",
    "pooling": "pooling",
    "slope": "inverse_temperature",
    "tau": "tau",
    "priors": "priors",
    "biases": "biases",
    "allowances": "distance_offsets",
    "candidates": "candidates",
    "independent": "effective_sizes",
    "cut": "rank",
    "estimate_source": "source",
}
_RULE = {
    "rule_centre": "centre",
    "rule_unit": "unit",
    "rule_axes": "axes",
    "rule_whitening": "whitening",
    "rule_means": "means",
    "rule_ranks": "ranks",
    "rule_factors": "factors",
    "rule_complete": "complete",
    "rule_scales": "scales",
}
# The columns of the entry "related", `(K, 6)`, with the dtypes of their fields.
_DEPENDENCE = {
    "related": torch.bool,
    "real_rows": torch.int64,
    "blocked": torch.bool,
    "thresholds": torch.float64,
    "thinned": torch.bool,
    "naive_errors": torch.float64,
}
_DEPENDENCE_FLAGS = ("trusts_rows", "drops_neighbours")
_HELD_OUT = {
    "held_out_logits": "logits",
    "held_out_classes": "classes",
    "held_out_weights": "weights",
    "held_out_offsets": "offsets",
    "held_out_rows": "rows",
    "held_out_doubt": "doubt",
}
_GAUSSIAN = {"gaussian_gaps": "gaps", "gaussian_variances": "variances", "gaussian_widths": "widths"}
_DETERMINANTS = {"determinants": "offsets"}
_ERROR_ESTIMATORS: dict[str, tuple[Any, dict[str, str]]] = {
    "loo": (HeldOutEstimator, _HELD_OUT),
    "rmt": (GaussianEstimator, _GAUSSIAN),
    "paper": (GaussianEstimator, _GAUSSIAN),
    "standard": (Determinants, _DETERMINANTS),
}
_OOD = {"ood_scores": "scores", "ood_proportions": "proportions", "ood_threshold": "threshold"}
_FOLDS = {"fold_sketches": "sketches", "fold_numbers": "folds", "fold_shifts": "shifts"}
NAMES = ("estimator", *_FIT, "related", *_RULE, *_HELD_OUT, *_GAUSSIAN, *_DETERMINANTS)


def write_fit(fit: Fit | None) -> dict[str, Tensor]:
    """Every name is always there, empty if it does not apply, so any two heads have the same keys."""
    entries = {name: torch.empty(0, dtype=torch.float64, device="cpu") for name in NAMES}
    if fit is not None:
        entries["estimator"] = _describe(fit)
        entries["related"] = torch.stack(
            [getattr(fit.dependence, field).double() for field in _DEPENDENCE], 1
        )
        for part, names in (
            (fit, _FIT),
            (fit.rule, _RULE),
            (fit.error_estimator, _ERROR_ESTIMATORS[fit.settings.estimator][1]),
        ):
            entries |= {name: getattr(part, field) for name, field in names.items()}
    return entries


def read_fit(entries: Mapping[str, Tensor]) -> Fit:
    """Return the fit that `write_fit` wrote. It shares memory with the entries."""

    def fields(names: dict[str, str]) -> dict[str, Tensor]:
        return {field: entries[name] for name, field in names.items()}

    description, vectors = _unpack(entries["estimator"])
    entries, settings = {**entries, **vectors}, Settings(**description["settings"])
    if not isinstance(settings.priors, str):
        settings = replace(settings, priors=tuple(settings.priors))
    error_estimator, names = _ERROR_ESTIMATORS[settings.estimator]
    columns = zip(_DEPENDENCE.items(), entries["related"].T, strict=True)
    parts = fields(names) | ({"searched": vectors["searched"]} if settings.estimator == "loo" else {})
    point = description.get("operating_point", {})
    sketches, folds, shifts = (vectors[name] for name in _FOLDS)
    fit = Fit(
        settings,
        Rule(**fields(_RULE)),
        error_estimator(**parts),
        dependence=Dependence(
            **{field: column.to(dtype) for (field, dtype), column in columns},
            **{name: description.get(name, False) for name in _DEPENDENCE_FLAGS},
        ),
        ood=OODScores(**fields(_OOD)),
        calibration_folds=CalibrationFolds(
            sketches.view(-1, SKETCH_WIDTH), folds.long(), shifts.view(-1, len(entries["biases"]))
        ),
        has_own_settings=description["has_own_settings"],
        operating_point=from_dict(point, len(entries["counts"])),
        **fields(_FIT),
    )
    return fit if point else with_inferred_targets(fit)


def _describe(fit: Fit) -> Tensor:
    """Return the entry "estimator", which holds all that format 4 added.

    A state keeps the keys that it had in format 3, since loaders that fill in a fresh `state_dict`, as
    `torch.distributed.checkpoint` and accelerate do, refuse an older file that lacks a key.
    """
    vectors = {name: getattr(fit.ood, field) for name, field in _OOD.items()}
    vectors |= {name: getattr(fit.calibration_folds, field).flatten() for name, field in _FOLDS.items()}
    vectors["searched"] = getattr(fit.error_estimator, "searched", fit.biases[:0])
    description = {"settings": asdict(fit.settings), "operating_point": asdict(fit.operating_point)}
    flags = {name: getattr(fit.dependence, name) for name in _DEPENDENCE_FLAGS}
    return _pack(description | {"has_own_settings": fit.has_own_settings} | flags, vectors)


def describe_older(guessed: Settings) -> Tensor:
    """Return the entry "estimator" for a state of an older format, which had none of that."""
    vectors = dict.fromkeys([*_OOD, *_FOLDS, "searched"], torch.empty(0, dtype=torch.float64, device="cpu"))
    return _pack({"settings": asdict(guessed), "has_own_settings": False}, vectors)


def _pack(description: dict[str, Any], vectors: dict[str, Tensor]) -> Tensor:
    """One float64 vector: a count of words, JSON text as that many 32-bit words, and then the `vectors`."""
    text = json.dumps(description | {"lengths": {name: len(vector) for name, vector in vectors.items()}})
    count = len(text) // 4 + 1
    words = struct.unpack(f"<{count}i", text.ljust(4 * count).encode())
    header = torch.tensor([count, *words], dtype=torch.float64, device="cpu")
    return torch.cat([header, *(vector.cpu().double() for vector in vectors.values())])


def _unpack(packed: Tensor) -> tuple[dict[str, Any], dict[str, Tensor]]:
    count = int(packed[0])
    description = json.loads(struct.pack(f"<{count}i", *packed[1 : 1 + count].int().tolist()))
    lengths = description["lengths"]
    return description, dict(zip(lengths, packed[1 + count :].split([*lengths.values()]), strict=True))

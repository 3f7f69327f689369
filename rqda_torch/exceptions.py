"""The warnings of this package. Each is a `UserWarning`, and has its facts as fields.

Filter them by class, as in `warnings.simplefilter("error", RelatedRowsWarning)`. Their words may change.
"""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from functools import partial
from typing import Any

__all__ = [
    "AugmentationWarning",
    "ChanceWarning",
    "ChangedHeadWarning",
    "ConstantLabelWarning",
    "CoverageWarning",
    "DriftWarning",
    "EmptyClassWarning",
    "EstimateGapWarning",
    "FallbackWarning",
    "FewRowsWarning",
    "FitWarning",
    "GaussianEstimateWarning",
    "IgnoredGroupsWarning",
    "ImageContentWarning",
    "ImageSizeWarning",
    "InferredLabelsWarning",
    "InputWarning",
    "LearntRowsWarning",
    "LostClassesWarning",
    "NoEstimateWarning",
    "NoSignalWarning",
    "RQDAWarning",
    "RecallWarning",
    "RefitNeededWarning",
    "RelatedRowsWarning",
    "SingleGroupWarning",
    "SkippedInputWarning",
    "TargetWarning",
    "UncalibratedClassWarning",
    "UnreadableImagesWarning",
    "UnusedOptionWarning",
    "UpdateWarning",
]


@dataclass(eq=False)
class RQDAWarning(UserWarning):
    """The base of all the warnings here."""

    def __post_init__(self) -> None:
        self.args = (str(self),)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **{field.name: getattr(self, field.name) for field in fields(self)}), ()


@dataclass(eq=False)
class FitWarning(RQDAWarning):
    """A reason to doubt a fit or its estimates. `FitReport.warnings` repeats it, with the classes' names.

    Attributes:
        classes: The labels or names of the classes that it is about; empty if it is about all.
        row: What the message calls a sample: "sample" or "image".
    """

    classes: Sequence[object] = ()
    _: KW_ONLY
    row: str = "sample"

    @property
    def _classes_have(self) -> str:
        if len(self.classes) == 1:
            return f"class {self.classes[0]} has"
        more = f" and {len(self.classes) - 20} more" if len(self.classes) > 20 else ""
        return f"classes {', '.join(map(str, self.classes[:20]))}{more} have"


class EmptyClassWarning(FitWarning):
    """Some classes have no training samples."""

    def __str__(self) -> str:
        return f"{self._classes_have} no {self.row}s, and will never be predicted"


class SingleGroupWarning(FitWarning):
    """Some classes have one distinct sample or one group, so they cannot be cross-validated."""

    def __str__(self) -> str:
        return (
            f"{self._classes_have} only one distinct {self.row} or one group, and will be scored with the "
            "pooled covariance. It cannot be cross-validated, so its estimated recall is a guess"
        )


@dataclass(eq=False)
class RelatedRowsWarning(FitWarning):
    """The fit found samples that are not independent, where no groups said so.

    Attributes:
        estimated_error: The balanced error that the fit estimates, with those samples allowed for.
        naive_error: What it would estimate if it took them as independent; NaN if that is unknown.
    """

    estimated_error: float = math.nan
    naive_error: float = math.nan

    def __str__(self) -> str:
        estimates = ""
        if not math.isnan(self.naive_error):
            allowed = "NaN" if math.isnan(self.estimated_error) else f"{self.estimated_error:.1%}"
            estimates = (
                f"It estimates a balanced error of {allowed}; with the {self.row}s taken as independent, "
                f"{self.naive_error:.1%}. "
            )
        remedy, switch = "Pass groups=", "detect_related=False"
        if self.row == "image":
            remedy = "Use group_pattern (--data.group_pattern), or a group column in a labels file,"
            switch += " (--model.detect_related=false)"
        return (
            f"{self._classes_have} related {self.row}s, such as near-duplicates, augmented views or "
            f"synthetic {self.row}s, which cause data leakage. The fit allows for those that it found, and "
            "may leave some of them unused. It can miss others. "
            f"{estimates}{remedy} to say which {self.row}s belong together, and do not oversample: the head "
            f"needs none. If new {self.row}s will lie just as close to these, nothing leaks: pass {switch}"
        )


class NoSignalWarning(FitWarning):
    """The features do not separate the classes."""

    def __str__(self) -> str:
        return "the features show no signal that separates the classes, so the head follows the priors"


@dataclass(eq=False)
class LearntRowsWarning(FitWarning):
    """The backbone was trained on the head's training samples, so they look too easy.

    Attributes:
        recall: The recall that was asked of `set_min_recall`, if the warning comes from there.
    """

    recall: float | None = None

    def __str__(self) -> str:
        return ("" if self.recall is None else "the recall cannot be promised: ") + (
            f"the backbone was trained on the {self.row}s that the head was fitted to, so the estimated "
            "error and recalls are too optimistic, and the biases may be off. Calibrate on held-out "
            f'{self.row}s, with RQDARefitCallback(calibration="val") or calibration=loader, or with '
            "head.calibrate. Until then, the callback logs those estimates as NaN"
        )


class AugmentationWarning(RQDAWarning):
    """The callback fits the head on samples that are augmented at random."""

    def __str__(self) -> str:
        return (
            "the samples that the head is fitted on are augmented at random, which can cost it several "
            "points of accuracy. Keep the augmentation for training, and give the head the same samples with "
            "the validation transform: RQDARefitCallback(dataloader=clean_loader). A batch hook should "
            "augment only if self.trainer.training"
        )


class NoEstimateWarning(FitWarning):
    """The samples are too few to tune on, or to estimate an error from."""

    def __str__(self) -> str:
        return (
            f"there are too few independent {self.row}s to tune on, so the head uses the nearest class mean, "
            f"and has no estimate of its error (NaN). Measure it on other {self.row}s"
        )


class UncalibratedClassWarning(FitWarning):
    """`calibrate` was given no samples of some classes."""

    def __str__(self) -> str:
        return (
            f"{self._classes_have} no calibration {self.row}s, so its recall is unknown. The estimated error "
            "covers the other classes"
        )


class FewRowsWarning(FitWarning):
    """The estimated error rests on very few independent samples."""

    def __str__(self) -> str:
        return (
            f"the estimated error rests on very few independent {self.row}s, so it was moved towards that of "
            "a guess, and may still be far off"
        )


class ChanceWarning(FitWarning):
    """Random labels could have given an estimated error as low as this one."""

    def __str__(self) -> str:
        return (
            "the result may be chance: random labels could do as well, so the estimated error was "
            f"moved towards that of a guess. Check the labels, or add {self.row}s of the minority class"
        )


@dataclass(eq=False)
class ConstantLabelWarning(FitWarning):
    """Some labels of a multi-label head get the same probability, their prior, for every sample.

    Attributes:
        has_samples: False if they lack two independent positives or two negatives. True if they have those,
            and the embeddings show no signal for them.
    """

    has_samples: bool = False

    def __str__(self) -> str:
        subject = self._classes_have.replace("classes", "labels", 1).replace("class ", "label ", 1)
        cause = "no signal in the embeddings"
        if not self.has_samples:
            cause = "no positives, one positive (or one group of them), or as few negatives"
        return f"{subject} {cause}, so every {self.row} gets the same probability there: the prior"


@dataclass(eq=False)
class RefitNeededWarning(FitWarning):
    """Priors of 0 have ruled out the classes that many samples were scored against.

    Attributes:
        undecided: The proportion of samples that count as mistakes for lack of a score.
    """

    undecided: float = math.nan

    def __str__(self) -> str:
        return (
            "the head needs a refit with these priors. They rule out the classes that its out-of-fold scores "
            f"were kept for, so the estimated error may be up to {100 * self.undecided:.0f} points too high, "
            "and targets are met with more false alarms than they need. Call fit or calibrate again"
        )


@dataclass(eq=False)
class GaussianEstimateWarning(FitWarning):
    """The estimates of "rmt" and "paper" assume Gaussian classes. Reports have it; `fit` does not issue it.

    Attributes:
        is_truncated: Whether `max_rank` has changed the rule that they describe.
    """

    is_truncated: bool = False

    def __str__(self) -> str:
        return (
            "these estimates assume Gaussian classes (Theorem 5), and are far too optimistic on real features"
        ) + (". They describe the rule before max_rank truncated it" if self.is_truncated else "")


@dataclass(eq=False)
class IgnoredGroupsWarning(RQDAWarning):
    """Groups were passed to an `estimator` that cannot use them."""

    estimator: str

    def __str__(self) -> str:
        return f'the {self.estimator!r} estimator ignores groups, and assumes independent samples. Use "loo"'


@dataclass(eq=False)
class RecallWarning(RQDAWarning):
    """A class has too few samples for the recall that was asked for.

    Attributes:
        label: The label or name of the class.
        rows: Its effective number of independent samples.
        recall: What was asked for.
        confidence: What was asked for. The samples support `1 - recall**rows` at most.
    """

    label: object
    rows: int
    recall: float
    confidence: float

    def __str__(self) -> str:
        return (
            f"class {self.label} has {self.rows} independent samples, which support a recall of "
            f"{self.recall:.1%} with confidence {1 - self.recall**self.rows:.0%} at most, not "
            f"{self.confidence:.0%}; using its lowest score, which promises a recall of "
            f"{(1 - self.confidence) ** (1 / max(self.rows, 1)):.1%}"
        )


@dataclass(eq=False)
class TargetWarning(FitWarning):
    """A recall or precision target does not hold. The head keeps it, and tries again at every change.

    Attributes:
        measure: "recall" or "precision".
        value: What was asked for.
        confidence: What was asked for.
        reached: What can be promised with that confidence, as the head now decides.
        cause: "conflict" with other targets; "data" if no threshold will do; "ruled out"; or "no scores".
    """

    measure: str = "recall"
    value: float = math.nan
    confidence: float = 0.9
    reached: float = 0.0
    cause: str = "conflict"

    def __str__(self) -> str:
        reached = (
            f"; with {self.confidence:.0%} confidence it reaches {math.floor(1000 * self.reached) / 10:g}%"
        )
        cause = {
            "conflict": f"it cannot hold together with the other targets{reached}",
            "data": f"at no threshold are the {self.row}s enough, or distinct enough, to promise it{reached}",
            "ruled out": "a prior of 0 rules the class out, so it is never predicted",
            "no scores": f"the class has no {self.row}s with out-of-fold scores to set it by",
        }[self.cause]
        return (
            f"{self._classes_have} a {self.measure} target of {100 * self.value:g}% that is not met: {cause}"
        )


@dataclass(eq=False)
class CoverageWarning(FitWarning):
    """Some classes have too few independent samples for prediction sets to promise their `coverage`."""

    coverage: float = math.nan

    def __str__(self) -> str:
        needed = math.ceil(self.coverage / (1 - self.coverage) - 1e-6)
        return (
            f"{self._classes_have} too few {self.row}s to promise a coverage of {100 * self.coverage:g}%, "
            f"which needs {needed} independent ones. Such a class borrows its threshold from the others, and "
            "may be covered less often"
        )


@dataclass(eq=False)
class DriftWarning(RQDAWarning):
    """A batch is unlike the training data, so that its predictions and all estimates are in doubt.

    Attributes:
        score: The drift score if the drift is large; otherwise None.
        ood_proportion: The proportion of the batch that is out of distribution, if that is over half.
    """

    score: float | None = None
    ood_proportion: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.score, str):  # pytest-xdist tries the message here, and survives only a TypeError.
            raise TypeError("DriftWarning takes a score, not a message")
        super().__post_init__()

    def __str__(self) -> str:
        signs = [] if self.score is None else [f"has drifted from the training data (score {self.score:.2f})"]
        if self.ood_proportion is not None:
            signs.append(f"is {self.ood_proportion:.0%} out of distribution (OOD)")
        return (
            f"this batch {', and '.join(signs)}. Its predictions may be wrong however confident they are, "
            "and prevalence, prediction sets and the estimated error cannot be trusted. Check what has "
            "changed, such as the camera, the lighting or the preprocessing. Label some of the new samples "
            "to measure the error, and if it has risen, fit again with them"
        )


@dataclass(eq=False)
class EstimateGapWarning(RQDAWarning):
    """The `measured` error on a `split` is further from the `estimated` one than chance explains."""

    split: str
    measured: float
    estimated: float

    def __str__(self) -> str:
        cause = "may be easier, or may show the same things as the training images"
        if self.measured > self.estimated:
            cause = (
                "may differ from the training images, or the training images may come in groups, such as "
                f"several photos of one part (see --data.group_pattern). Trust the {self.split} error"
            )
        return (
            f"the {self.split} error ({self.measured:.1%}) and the estimate ({self.estimated:.1%}) disagree. "
            f"The {self.split} images {cause}"
        )


@dataclass(eq=False)
class ImageSizeWarning(RQDAWarning):
    """The `error` is high, and the backbone sees the photos much smaller than they are.

    Attributes:
        photos: The height and width of a typical photo.
        seen: Those that the backbone sees.
        suggested: Those to try.
    """

    error: float
    photos: Sequence[int]
    seen: Sequence[int]
    suggested: Sequence[int]

    def __str__(self) -> str:
        height, width = self.suggested
        return (
            f"the error is {self.error:.1%}, and the backbone sees photos of {self.photos[0]:,} × "
            f"{self.photos[1]:,} pixels at only {self.seen[0]} × {self.seen[1]}. If small details tell the "
            f"classes apart, try --model.image_size {height}x{width} (image_size=[{height}, {width}]), which "
            "takes about four times as long"
        )


class ChangedHeadWarning(RQDAWarning):
    """A report was written for a head that has changed since it was evaluated."""

    def __str__(self) -> str:
        return "the head has changed since it was evaluated, so the report describes it as it was before"


@dataclass(eq=False)
class UnreadableImagesWarning(RQDAWarning):
    """Some image files were left out. `problems` says what is wrong with each."""

    problems: list[str]

    def __post_init__(self) -> None:
        self.args = (self.problems,)

    def __str__(self) -> str:
        others = len(self.problems) - 1
        return f"left out what could not be read: {self.problems[0]}" + (
            f", and {others:,} more" if others else ""
        )


@dataclass(eq=False)
class InputWarning(RQDAWarning):
    """Something about the files, tables or options of a job.

    Attributes:
        message: What happened, and what to do about it. It names only the first few subjects.
        subjects: All the files, folders, lines, columns, groups or options that it is about.
    """

    message: str
    subjects: Sequence[object] = ()

    def __str__(self) -> str:
        return self.message


class SkippedInputWarning(InputWarning):
    """Files, folders or rows of a table were passed over."""


class InferredLabelsWarning(InputWarning):
    """Labels or groups could be read in several ways, and one was chosen."""


class ImageContentWarning(InputWarning):
    """Images may mislead the model: masks, copies across classes or splits, or pixels that it cannot see."""


class UnusedOptionWarning(InputWarning):
    """An option has no effect."""


class LostClassesWarning(InputWarning):
    """A refit or an update leaves a photo model without some of the classes that it had."""


class UpdateWarning(InputWarning):
    """A reason to doubt the estimate after an update, or to fit again on all the photos."""


class FallbackWarning(InputWarning):
    """Something could not be done as usual, and the job went on without it."""

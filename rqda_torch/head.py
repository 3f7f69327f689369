"""The classifier heads."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from rqda_torch._core import inputs
from rqda_torch._core.base import QuadraticHead
from rqda_torch._core.caveats import estimate_caveats
from rqda_torch._core.decisions import drift, prevalence
from rqda_torch._core.decisions.drift import Drift, DriftSample
from rqda_torch._core.decisions.held_out import rank_label_issues
from rqda_torch._core.decisions.prediction_sets import PredictionSets
from rqda_torch._core.decisions.prevalence import Prevalence
from rqda_torch._core.devices import no_autocast, plain_tensors
from rqda_torch._core.error_estimators import HeldOutEstimator
from rqda_torch._core.fit import Fit, Source
from rqda_torch._core.fitting import rescoring
from rqda_torch._core.fitting.calibration.validation import Samples, recalibrate
from rqda_torch._core.fitting.memory import require_memory_to_rescore
from rqda_torch._core.notices import warn
from rqda_torch._core.operating_point import OperatingPoint, Target, checked, with_options
from rqda_torch._core.scorer import empty_class_logit
from rqda_torch._core.settings import Settings
from rqda_torch._core.statistics.hashes import content_hash
from rqda_torch.exceptions import CoverageWarning, LearntRowsWarning
from rqda_torch.report import FitReport, summarise

__all__ = ["ImprovedRQDAHead", "StandardRQDAHead"]


class ImprovedRQDAHead(QuadraticHead):
    """A classifier head for imbalanced labels: the improved regularized QDA of Bejaoui et al.

    It is fitted in closed form, in float64, on the head's device, and then used like `nn.Linear`. It scores
    a sample by its Mahalanobis distance from each class, under a blend of the identity, the covariance pooled
    over all classes, and the class's own. It tunes that blend itself.

    Args:
        in_features: The width of an embedding.
        num_classes: Labels run from 0 to `num_classes - 1`.
        estimator: What tunes the head and estimates its error. "loo" uses exact leave-one-out scores,
            and is the one for real features. "rmt" uses the paper's estimators with finite-sample
            corrections, and assumes Gaussian classes. "paper" uses them as printed, for two classes.
        gamma: γ, the weight of a class's own covariance, or "auto". A number is that of the minority class,
            and the others follow from it. Its unit is the inverse of the features' variance.
        pooling: κ, the weight of the pooled covariance, in the same unit, or "auto". Only "loo" pools.
        priors: "uniform", which minimises the balanced error; "empirical"; or one weight per class, as a
            sequence or by label. A class with a weight of 0 is never predicted.
        max_rank: Directions that each class keeps of its covariance. With "auto", "loo" keeps as few as
            its out-of-fold scores allow, and the other estimators keep all. None gives the exact rule.
        ignore_index: Training samples with this label are skipped.
        detect_related: Whether "loo" looks for synthetic samples and near neighbours, and allows for them.
            False trusts the samples, and the groups if any, as given.

    Raises:
        ValueError: A setting is out of range, or does not suit the estimator.
    """

    def __init__(
        self,
        in_features: int,
        num_classes: int = 2,
        estimator: str = "loo",
        *,
        gamma: float | str = "auto",
        pooling: float | str = "auto",
        priors: Any = "uniform",
        max_rank: int | str | None = "auto",
        ignore_index: int | None = -100,
        detect_related: bool = True,
    ) -> None:
        if estimator not in ("loo", "rmt", "paper"):
            raise ValueError(f'estimator must be "loo", "rmt" or "paper", not {estimator!r}')
        settings = Settings(estimator, gamma, pooling, priors, max_rank, ignore_index, detect_related)
        super().__init__(in_features, num_classes, settings)

    @property
    def estimated_error(self) -> float:
        """The expected error on new samples, estimated without a validation set.

        With the default priors it is the balanced error, 1 - balanced accuracy. Otherwise each class's error
        rate is weighted by its prior and any cost.

        "rmt" and "paper" assume Gaussian classes, and are far too optimistic on real features. It is NaN
        if the samples were too few to tell.
        """
        return self._fitted().estimated_error()

    @property
    def rows_are_learnt(self) -> bool:
        """Whether the estimates come from samples that the backbone was trained on."""
        return bool(self._fitted().source == Source.LEARNT)

    @property
    def ood_threshold(self) -> float | None:
        """The `ood_score` that about 1% of new samples of the training classes exceed.

        Every fit sets it from its out-of-fold scores, and you may assign another. With n < 99 samples, one
        in n + 1 exceeds it. It is None if the estimator is not "loo", or the fit is older than version 0.3.
        """
        return next(iter(self._fitted().ood.threshold.tolist()), None)

    @ood_threshold.setter
    def ood_threshold(self, threshold: float) -> None:
        fit = self._fitted()
        if not float(threshold) >= 0:
            raise ValueError(f"ood_threshold is a distance, so it cannot be {threshold!r}")
        with plain_tensors():
            self._install(
                replace(fit, ood=replace(fit.ood, threshold=fit.counts.new_tensor([float(threshold)])))
            )

    @property
    def operating_point(self) -> OperatingPoint:
        """The costs and targets. They last through every refit and `calibrate`, and are saved with the fit.

        Assign one to copy it from another head, even before the first fit.
        """
        return self._operating_point

    @operating_point.setter
    def operating_point(self, point: OperatingPoint) -> None:
        self._operate(checked(point, self.num_classes), self._fit)

    def report(self, class_names: Sequence[object] | None = None, *, prevalence: Any = None) -> FitReport:
        """Describe the fit. Print the report, log it or plot it.

        Args:
            class_names: One for each label. By default the labels themselves.
            prevalence: How common each class is, for the precision and the expected cost; given like priors.
                By default that of the costs or of a precision target, or else as for `set_costs`.

        Returns:
            Each class's count, γ, recall, precision, average precision and ROC AUC; the operating point in
            words; the candidates that were tried; and the warnings.

        Raises:
            NotFittedError: The head has not been fitted or loaded.
            ValueError: There is not one name, or one weight, for each class.
        """
        given = None if prevalence is None else inputs.as_priors(prevalence, self.num_classes, "prevalence")
        return summarise(self._fitted(), class_names, given)

    def set_costs(self, costs: Any, prevalence: Any = None) -> Self:
        """Decide at the lowest expected cost, which takes priors in proportion to prevalence × cost.

        Args:
            costs: What it costs to miss a sample of each class: `[1, 20]` says that a miss of class 1 is as
                bad as 20 false alarms. In a mapping by label, the other classes cost 1. None clears them.
            prevalence: How common each class is in use: "empirical" (as in training), "uniform", or one
                weight per class. By default, the last that was given here; or else the priors, unless those
                are "uniform"; or else "empirical".

        Returns:
            This head.

        Raises:
            ValueError: A cost is not above 0, or there is not one for each class.

        Warns:
            TargetWarning: A target does not hold.
        """
        costs = {} if costs is None else costs
        self.operating_point = with_options(self.operating_point, range(self.num_classes), costs, prevalence)
        return self

    def set_min_recall(self, recall: float, label: int | None = None, *, confidence: float = 0.9) -> Self:
        """Keep the recall of one class at `recall` or above, with probability `confidence`.

        This is a floor: the class's bias rises as far as its out-of-fold scores need, and never falls. A
        recall of 95% at 90% confidence needs 45 independent samples of the class. With fewer, the threshold
        is their lowest score. For a false-alarm rate of 0.1%, ask for 0.999 of the majority class.

        Args:
            recall: Between 0 and 1.
            label: The class; by default the minority class.
            confidence: Between 0 and 1.

        Returns:
            This head.

        Raises:
            NotFittedError: The head has not been fitted or loaded.
            ValueError: A value is out of range, the class has no out-of-fold scores, or the estimator is not
                "loo".

        Warns:
            RecallWarning: The class has too few samples for the promise.
            TargetWarning: It cannot hold together with the earlier targets, which come first.
        """
        return self._add_target("recall", label, recall, confidence, None)

    def set_min_precision(
        self, precision: float, label: int | None = None, prevalence: Any = None, *, confidence: float = 0.9
    ) -> Self:
        """Give one class the most recall at which it has `precision` or more, with probability `confidence`.

        With costs, it is only a floor: the cheapest threshold stays unless its precision is too low.

        Args:
            precision: The proportion of the predictions of that class that must be right, between 0 and 1.
            label: The class; by default the minority class.
            prevalence: How common each class is in use, on which a precision depends. As for `set_costs`.
            confidence: Between 0 and 1.

        Returns:
            This head.

        Raises:
            NotFittedError: The head has not been fitted or loaded.
            ValueError: A value is out of range, the class has no out-of-fold scores, or the estimator is not
                "loo".

        Warns:
            TargetWarning: No threshold can promise it, and the head takes the one that promises most; or it
                cannot hold together with the earlier targets, which come first.
        """
        return self._add_target("precision", label, precision, confidence, prevalence)

    def clear_targets(self, label: int | None = None) -> Self:
        """Drop recall and precision targets. The priors and the costs stay.

        Args:
            label: The class whose targets to drop; by default, those of all.

        Returns:
            This head.

        Raises:
            ValueError: There is no such label.
        """
        if label is not None:
            inputs.check_label(label, self.num_classes)
        kept = [target for target in self.operating_point.targets if label not in (None, target.label)]
        self.operating_point = replace(self.operating_point, targets=tuple(kept))
        return self

    @plain_tensors()
    def calibrate(self, features: Any, labels: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Set the temperature, the biases and all estimates from held-out samples.

        Use it once the backbone is fine-tuned on the head's training samples, which then look too easy. A few
        samples a class will do. It holds until the next fit. Targets are set anew from these samples. The
        estimates are cross-fitted: each of five folds is scored with the biases of the other four. If a few
        samples do better than the training samples did out of fold, that is taken for luck.

        Args:
            features: `(..., in_features)`, as a tensor, an array or nested lists.
            labels: `(...)`, integers from 0 to `num_classes - 1`.
            sample_weight: `(...)`. A weight of 2 is the same as passing the sample twice.
            groups: `(...)`, integers or strings. Samples that share one are correlated, such as views of an
                image or scans of a patient, and are left out together.

        Returns:
            This head.

        Raises:
            NotFittedError: The head has not been fitted or loaded.
            ValueError: The input is bad or has fewer than two of the fitted classes, or the estimator is not
                "loo".
        """
        fit = self._held_out("calibrate")
        batch = self._labelled(features, labels, sample_weight, groups, fit.settings)
        batch.check_finite()
        used = (batch.weights * fit.counts[batch.labels]).nonzero()[:, 0]
        used = used[batch.labels[used].argsort(stable=True)]
        if len(batch.labels[used].unique()) < 2:
            raise ValueError(
                "calibrate needs samples of at least two of the classes that the head was fitted on"
            )
        scorer, sketching = self._scorers[torch.float64], fit.rule.sketching()
        with no_autocast(scorer.device):
            distances = torch.cat([scorer.distances(chunk.double()) for _, chunk in batch.chunks()])
            sketches = torch.cat([(chunk - fit.rule.centre) @ sketching for _, chunk in batch.chunks()])
        # Without groups, only the copies of a sample are known to be related.
        related = (
            torch.cat([content_hash(chunk) for _, chunk in batch.chunks()])
            if batch.groups is None
            else batch.groups
        )
        parts = distances, sketches, torch.searchsorted(fit.labels, batch.labels), batch.weights, related
        calibrated = recalibrate(fit, Samples(*(part[used] for part in parts)))
        for caveat in estimate_caveats(calibrated, range(self.num_classes)):
            warn(caveat)
        self._install(calibrated)
        return self

    @contextmanager
    def cross_fitted(self) -> Iterator[None]:
        """Inside the `with` block, the samples that `calibrate` was given get out-of-fold logits.

        Metrics on those samples are then not flattered by biases that were fitted to them. The head knows
        them by their embeddings, in any order. Other samples are scored as always. It affects every thread.

        Raises:
            NotFittedError: The head has not been fitted or loaded.
        """
        fit, plain = self._fitted(), self._scorers
        self._scorers = shifted = {dtype: scorer.cross_fitted(fit) for dtype, scorer in plain.items()}
        try:
            yield
        finally:
            if self._scorers is shifted:  # Otherwise the fit has changed.
                self._scorers = plain

    @plain_tensors()
    def mark_rows_as_learnt(self) -> Self:
        """Record that the backbone was trained on the samples of this fit, so that the report says so.

        `RQDARefitCallback` calls it. The next `fit` or `calibrate` clears it.

        Returns:
            This head.

        Raises:
            NotFittedError: The head has not been fitted or loaded.
        """
        fit = self._fitted()
        self._install(replace(fit, source=torch.full_like(fit.source, Source.LEARNT.value)))
        return self

    def held_out_logits(
        self, features: Any, labels: Any, sample_weight: Any = None, *, groups: Any = None
    ) -> Tensor:
        """Score each training sample by leave-one-out, with its group or its near-duplicates left out too.

        A sample whose own class scores low is hard, or mislabelled.

        Args:
            features: `(n, in_features)`: the samples that `fit` was given.
            labels: `(n,)`, as in that fit.
            sample_weight: `(n,)`, as in that fit.
            groups: `(n,)`, as in that fit.

        Returns:
            Logits, `(n, num_classes)`, float64. They are NaN for a sample that is ignored, was dropped as
            synthetic or as a near-duplicate, or is all that its class has.

        Raises:
            NotFittedError: The head has not been fitted or loaded.
            ValueError: These are not the samples of the fit, or the estimator is not "loo".
            MemoryError: The scores of all samples cannot fit in the memory of the device.
        """
        self._held_out("held_out_logits")
        return self.held_out_logits_and_ood_score(features, labels, sample_weight, groups=groups)[0]

    def held_out_ood_score(
        self, features: Any, labels: Any, sample_weight: Any = None, *, groups: Any = None
    ) -> Tensor:
        """Return the `ood_score` of each training sample, left out as in `held_out_logits`.

        A high quantile of these is a threshold that few new samples of the same classes will exceed.

        Args:
            features: `(n, in_features)`: the samples that `fit` was given.
            labels: `(n,)`, as in that fit.
            sample_weight: `(n,)`, as in that fit.
            groups: `(n,)`, as in that fit.

        Returns:
            Distances, `(n,)`, float64; NaN where the logits are.

        Raises:
            NotFittedError: The head has not been fitted or loaded.
            ValueError: These are not the samples of the fit, or the estimator is not "loo".
            MemoryError: The scores of all samples cannot fit in the memory of the device.
        """
        self._held_out("held_out_ood_score")
        return self.held_out_logits_and_ood_score(features, labels, sample_weight, groups=groups)[1]

    @plain_tensors()
    def held_out_logits_and_ood_score(
        self, features: Any, labels: Any, sample_weight: Any = None, *, groups: Any = None
    ) -> tuple[Tensor, Tensor]:
        """Return what `held_out_logits` and `held_out_ood_score` return, for the cost of one of them.

        Args:
            features: `(n, in_features)`: the samples that `fit` was given.
            labels: `(n,)`, as in that fit.
            sample_weight: `(n,)`, as in that fit.
            groups: `(n,)`, as in that fit.

        Returns:
            Logits `(n, num_classes)`, and distances `(n,)`.

        Raises:
            NotFittedError: The head has not been fitted or loaded.
            ValueError: These are not the samples of the fit, or the estimator is not "loo".
            MemoryError: The scores of all samples cannot fit in the memory of the device.
        """
        fit = self._held_out("held_out_logits_and_ood_score")
        batch = self._labelled(features, labels, sample_weight, groups, fit.settings)
        if sizes := batch.class_sizes():
            require_memory_to_rescore(sizes, self.in_features, fit.settings, batch.labels.device)
        statistics = self._statistics_of(batch, sample_size=max(len(batch.rows), 2))
        distances = rescoring.held_out_distances(fit, statistics, batch)
        logits = fit.biases - fit.inverse_temperature * distances
        by_label = empty_class_logit(logits).expand(-1, self.num_classes).index_copy(1, fit.labels, logits)
        return by_label, distances.amin(1)

    def predict_set(self, features: Any = None, coverage: float = 0.9, *, logits: Any = None) -> Tensor:
        """Give each sample the classes that it may be, so that every class is covered `coverage` of the time.

        This is class-conditional conformal prediction on the out-of-fold scores. A set always holds the
        predicted class, and a sample with several needs a look. The promise needs `coverage / (1 - coverage)`
        independent samples of a class, so 9 at 90%. A class with a prior of 0 is in no set. It has no host
        sync.

        Args:
            features: `(..., in_features)`.
            coverage: The proportion of each class's samples whose set is to hold that class.
            logits: `(..., num_classes)`, in place of `features`: what the head has already given for them.

        Returns:
            Booleans, `(..., num_classes)`. A sample with NaN gets every class that can be predicted.

        Raises:
            NotFittedError: The head has not been fitted or loaded.
            ValueError: An argument is bad, or the estimator is not "loo".

        Warns:
            CoverageWarning: Some classes have too few samples for the promise.
            LearntRowsWarning: The out-of-fold scores are too optimistic.
        """
        coverage, sets = inputs.as_share(coverage, "coverage"), self._prediction_sets("predict_set")
        scores = self._logits_of(features, logits)
        if too_small := sets.too_small(coverage):
            warn(CoverageWarning(too_small, coverage))
        return sets(scores.reshape(-1, self.num_classes), coverage).view(scores.shape)

    def estimate_prevalence(self, features: Any = None, *, logits: Any = None) -> Prevalence[Tensor]:
        """Estimate how common each class is where an unlabelled batch comes from.

        Counting predictions would overstate a rare class. This assumes that each class looks as it did in
        training, and that the samples are independent. A class with a prior of 0 gets 0. Beyond that, the
        operating point plays no part.

        Args:
            features: `(..., in_features)`.
            logits: `(..., num_classes)`, in place of `features`: what the head has already given for them.

        Returns:
            The proportions, which `set_priors` takes, and the lower and upper ends of their 95% intervals:
            each `(num_classes,)`, float64. The intervals include the uncertainty from small training classes.

        Raises:
            NotFittedError: The head has not been fitted or loaded.
            ValueError: The batch is empty or has NaN, or the estimator is not "loo".

        Warns:
            DriftWarning: The estimate cannot be trusted: most of the batch is out of distribution, or its
                `drift` is large. Only `features` show the latter.
            LearntRowsWarning: The out-of-fold scores are too optimistic.
        """
        held_out, fit = self._prediction_sets("estimate_prevalence").held_out, self._fitted()
        scores = self._logits_of(features, logits).reshape(-1, self.num_classes)
        if not len(scores):
            raise ValueError("estimate_prevalence needs at least one sample")
        if len(bad := (~scores.isfinite().all(1)).nonzero()):
            raise ValueError(
                f"cannot score sample {int(bad[0])}: its features are NaN, infinite or too large"
            )
        scores = scores.to(fit.biases.device).double()
        measured = None if features is None else self.drift(features)
        if warning := drift.warning_for(measured, fit.is_ood(scores)):
            warn(warning)
        with no_autocast(scores.device):
            return Prevalence(*map(fit.by_label, prevalence.estimate(held_out, scores)))

    @torch.no_grad()
    def drift(self, embeddings: Any) -> Drift:
        """Measure how far an unlabelled batch has shifted, as a whole, from the training data.

        It shows a change that is too small for any one `ood_score`, such as another camera. Another mix of
        the classes is no drift. Memory is bounded: it judges up to 1,024 samples, which are chosen by hash.

        Args:
            embeddings: `(..., in_features)`; or an iterable of such batches, such as a generator.

        Returns:
            `score` and `is_large`. With fewer than 20 distinct samples the score is NaN, and is not large.

        Raises:
            NotFittedError: The head has not been fitted or loaded.
            ValueError: The embeddings have another width, or hold NaN or infinite values.
        """
        fit = self._fitted()
        sample = DriftSample(fit.biases.new_empty(0, self.in_features))
        is_stream = isinstance(embeddings, Iterable) and not hasattr(embeddings, "__array__")
        for batch in embeddings if is_stream else [embeddings]:
            for chunk in self._chunks(inputs.as_array(batch, "embeddings"), torch.float64):
                if not chunk.isfinite().all():
                    raise ValueError("cannot measure the drift: some embeddings are NaN or infinite")
                sample.update(chunk)
        with no_autocast(fit.biases.device):
            return drift.measure(fit, sample.embeddings())

    def find_label_issues(
        self, features: Any, labels: Any, groups: Any = None, *, sample_weight: Any = None
    ) -> Tensor:
        """Find the training samples whose labels are likely to be wrong.

        Those are the samples that another class wins while they are left out, with the effective sizes of the
        classes as the priors. The head's own priors play no part. Some of the samples will only be hard.

        Args:
            features: `(n, in_features)`: the samples that `fit` was given.
            labels: `(n,)`, as in that fit.
            groups: `(n,)`, as in that fit.
            sample_weight: `(n,)`, as in that fit.

        Returns:
            Indices, int64, the likeliest first.

        Raises:
            NotFittedError: The head has not been fitted or loaded.
            ValueError: These are not the samples of the fit, or the estimator is not "loo".
            MemoryError: The scores of all samples cannot fit in the memory of the device.

        Warns:
            LearntRowsWarning: The backbone has learnt the labels, wrong ones too.
        """
        held_out, fit = self._prediction_sets("find_label_issues").held_out, self._fitted()
        logits = self.held_out_logits(features, labels, sample_weight, groups=groups)
        given = self._labelled(features, labels, sample_weight, groups, fit.settings).labels
        targets = torch.searchsorted(fit.labels, given).clamp(max=len(fit.labels) - 1)
        return rank_label_issues(held_out.with_equal_priors(logits) + fit.effective_sizes.log(), targets)

    def _add_target(self, measure: str, label: int | None, *rest: Any) -> Self:
        """`rest` are the other fields of the `Target`."""
        fit = self._held_out(f"set_min_{measure}")
        assert isinstance(fit.error_estimator, HeldOutEstimator)
        present = fit.labels.tolist()
        if label is None:
            label = min(fit.labels[fit.is_possible].tolist(), key=fit.counts.__getitem__)
        if label not in present:
            raise ValueError(f"label {label!r} is not a class that the head was fitted on")
        if not (fit.error_estimator.targets == present.index(label)).any():
            raise ValueError(
                f"class {label} has no out-of-fold scores to set a {measure} by; calibrate on some samples"
            )
        target, point = Target(measure, label, *rest), self.operating_point
        point = checked(replace(point, targets=(*point.targets, target)), self.num_classes)
        if fit.source == Source.LEARNT:
            warn(LearntRowsWarning(recall=float(target.value) if measure == "recall" else None))
        self.operating_point = point
        return self

    def _prediction_sets(self, name: str) -> PredictionSets:
        self._held_out(name)
        assert self._sets is not None
        if self._sets.held_out.rows_are_learnt:
            warn(LearntRowsWarning())
        return self._sets

    @torch.no_grad()
    def _logits_of(self, features: Any, logits: Any) -> Tensor:
        if (features is None) == (logits is None):
            raise ValueError("pass either features or logits")
        if logits is None:
            return self(features)
        array = inputs.as_array(logits, "logits")
        if array.ndim == 0 or array.shape[-1] != self.num_classes:
            raise ValueError(f"expected logits of shape (..., {self.num_classes}), not {tuple(array.shape)}")
        dtype = torch.float64 if array.dtype.itemsize > 4 else torch.float32
        return inputs.to_tensor(array, dtype, self._scorers[dtype].device)

    def _held_out(self, name: str) -> Fit:
        fit = self._fitted()
        if not fit.is_cross_validated:
            raise ValueError(f'{name} needs the scores of estimator="loo", not {fit.settings.estimator!r}')
        return fit

    def extra_repr(self) -> str:
        own = f"estimator={self.estimator!r}, pooling={self.pooling!r}, max_rank={self.max_rank!r}"
        return f"{super().extra_repr()}, {own}" + ("" if self.detect_related else ", detect_related=False")


class StandardRQDAHead(QuadraticHead):
    """The paper's baseline: one γ for all classes, with the log-determinant and the log prior as the bias.

    With unequal class sizes it sends nearly every sample to one class. It is here for comparison. It fits and
    scores as `ImprovedRQDAHead` does, but has no estimates, and none of the methods that need them.

    Args:
        in_features: The width of an embedding.
        num_classes: Labels run from 0 to `num_classes - 1`.
        gamma: γ, the weight of each class's covariance, or "auto" for the inverse of the mean pooled
            variance.
        priors: "uniform", "empirical", or one weight per class, as a sequence or by label.
        ignore_index: Training samples with this label are skipped.
    """

    estimator = "standard"
    _replaceable = Settings(estimator, pooling=0.0)

    def __init__(
        self,
        in_features: int,
        num_classes: int = 2,
        *,
        gamma: float | str = "auto",
        priors: Any = "uniform",
        ignore_index: int | None = -100,
    ) -> None:
        settings = replace(self._replaceable, gamma=gamma, priors=priors, ignore_index=ignore_index)
        super().__init__(in_features, num_classes, settings)

"""A grid search by leave-one-out cross-validation: κ, then γ₀, then the rank."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain

import torch
from torch import Tensor

from rqda_torch._core.error_estimators import HeldOutEstimator
from rqda_torch._core.fit import OODScores
from rqda_torch._core.fitting.covariance.pooled import TOO_FEW_TO_TUNE, PooledBasis
from rqda_torch._core.fitting.covariance.spectra import Spectra, class_gammas, decompose, highest_ranks
from rqda_torch._core.fitting.loo import truncation
from rqda_torch._core.fitting.loo.sampled_classes import SampledClasses, sample_classes
from rqda_torch._core.fitting.loo.scored_rows import ScoredRows, choose_rows, evenly_spaced
from rqda_torch._core.fitting.loo.scores import ScoreTables, TinyClasses, exact_scores, pooled_scores
from rqda_torch._core.fitting.selection.candidates import Comparison
from rqda_torch._core.fitting.tuning import Candidates, Tuning

# The grids are densest where pretrained features end up, so they act as the prior of the choice.
_POOLINGS = (0.01, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0, 1e4)  # κ s
_RATIOS = (0.0, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)  # γ₀ / κ
_TOO_FEW_TO_SEE = 10  # Samples a class, below which a real signal often fails to show.
# For the nearest class mean:
_UNTUNED_POOLING = 0.1  # κ s. More whitening would trust a covariance of very few samples.
_PROBES = 256  # Classes whose distance from the next is measured.
_LOGITS_APART = 5.0  # Between neighbouring means. It keeps the probabilities of new samples modest.


def tune(
    basis: PooledBasis, gamma: float | None, given_pooling: float | None, max_rank: int | str | None
) -> Tuning:
    """Return the best rule. A `gamma` or `given_pooling` of None is searched for."""
    data = basis.data
    if (gamma is None and max(data.classes.sizes) <= TOO_FEW_TO_TUNE) or not data.can_hold_out.any():
        return _nearest_mean(basis, given_pooling)
    positions, all_positions = choose_rows(basis)
    scored = ScoredRows.of(basis, positions)
    if given_pooling is None:
        pooling, tried, guess = _choose_pooling(basis, scored, None)
    else:
        pooling, tried, guess = given_pooling, Candidates.none(basis.means), None

    all_scored = (
        ScoredRows.of(basis, all_positions, scored) if len(all_positions) > len(positions) else scored
    )
    sampled, tuned = sample_classes(basis, all_scored, pooling), torch.searchsorted(all_positions, positions)
    comparison = Comparison(basis, scored, sampled.take(tuned))
    grid, gammas, spectra = _gamma_grid(basis, gamma, pooling)
    ranks = truncation.candidate_ranks(highest_ranks(basis), basis.width, max_rank)
    tables = ScoreTables(basis, all_scored, sampled, tuned, pooling, gammas, ranks, spectra)
    tiny_classes = TinyClasses(basis, comparison.sampled, tables.pooled[..., tuned])
    scores = comparison.evaluate(tiny_classes.for_tuning(tables.whole()), guess)
    tried = tried.followed_by(Candidates(torch.full_like(grid, pooling), grid, scores.losses, scores.errors))
    best = chosen = int((comparison.weights(scores).cumsum(0) < 0.5).sum())  # The weighted median.
    voters = (~basis.is_stray).sum()
    if scores.inverse_temperatures[best] == 0 and comparison.effective_size < _TOO_FEW_TO_SEE * voters:
        return _nearest_mean(basis, given_pooling)

    (by_rank, scales), option = tables.truncated(best), len(ranks.options) - 1
    if ranks.truncated and grid[best] > 0:
        scores = comparison.evaluate(tiny_classes.for_tuning(by_rank[..., tuned]), scores.points[best])
        option = chosen = comparison.smallest_that_will_do(scores)

    inverse_temperature, biases = scores.inverse_temperatures[chosen], scores.biases[chosen].clone()
    ood = _ood_scores(basis, scored, by_rank[option][:, tuned])
    distances = TinyClasses(basis, sampled, tables.pooled).for_estimate(by_rank[option, None])[0]
    error_estimator = _error_estimator(
        basis, all_scored, sampled, biases, inverse_temperature * distances, comparison.effective_size
    )
    return Tuning(
        pooling=pooling,
        spectra=tables.spectra,
        gammas=gammas[best],
        inverse_temperature=inverse_temperature,
        error_estimator=error_estimator,
        candidates=tried,
        scales=scales[option].clone(),
        rank=ranks.options[option],
        ood=ood,
    )


def reassessed(basis: PooledBasis, tuning: Tuning, blocked: PooledBasis) -> tuple[Tuning, float]:
    """Return a tuning that makes the same decisions, with the temperature and estimates of other folds.

    `basis` has those folds, and the units of the `tuning`. Also return the loss (the Brier score) that `tune`
    would give it for `blocked`.
    """
    assert isinstance(tuning.error_estimator, HeldOutEstimator)
    positions, all_positions = choose_rows(basis)
    scored, tuned = ScoredRows.of(basis, all_positions), torch.searchsorted(all_positions, positions)
    sampled = sample_classes(basis, scored, tuning.pooling)
    scores = exact_scores(basis, scored, tuning.pooling, tuning.gammas, tuning.rank, sampled)[None]
    scores *= sampled.spread(tuning.scales[None])
    ood = _ood_scores(basis, scored, scores[0])
    distances = TinyClasses(blocked, sampled, scores).for_estimate(scores)
    offsets = tuning.error_estimator.offsets / tuning.inverse_temperature
    comparison = Comparison(blocked, scored.take(tuned, basis), sampled.take(tuned), without_biases=True)
    result = comparison.evaluate((distances - sampled.spread(offsets[None]))[..., tuned])
    inverse_temperature, size = result.inverse_temperatures[0], comparison.effective_size
    biases, scaled = inverse_temperature * offsets, inverse_temperature * distances[0]
    estimator = _error_estimator(basis, scored, sampled, biases, scaled, size)
    cautious = replace(tuning, inverse_temperature=inverse_temperature, error_estimator=estimator, ood=ood)
    return cautious, float(result.losses)


def best_linear_loss(basis: PooledBasis, given_pooling: float | None) -> float:
    """Return the lowest loss of a rule with γ = 0. It needs no decomposition of the classes."""
    _, tried, _ = _choose_pooling(basis, ScoredRows.of(basis, choose_rows(basis)[0]), given_pooling)
    return float(tried.losses.min())


def _choose_pooling(
    basis: PooledBasis, scored: ScoredRows, given: float | None
) -> tuple[float, Candidates, Tensor]:
    """The weighted geometric mean of κ at γ = 0; the candidates; and a guess for the next calibration."""
    comparison = Comparison(basis, scored, sample_classes(basis, scored, 1.0))
    poolings = basis.means.new_tensor(_POOLINGS if given is None else [given])
    table = pooled_scores(basis, scored, comparison.sampled, poolings)
    scores = comparison.evaluate(TinyClasses(basis, comparison.sampled, table).for_tuning(table))
    weights = comparison.weights(scores)
    tried = Candidates(poolings, 0 * poolings, scores.losses, scores.errors)
    return float((weights @ poolings.log()).exp()), tried, weights @ scores.points


def _gamma_grid(
    basis: PooledBasis, gamma: float | None, pooling: float
) -> tuple[Tensor, Tensor, Iterable[Spectra]]:
    """The values of γ₀ to try, `(G,)`; each class's γ at them, `(G, K)`; and the spectra, lazily."""
    if gamma is None:
        # Theorem 4 would hold every class to what a stray class can afford. So that one gets γ = 0.
        grid, has_gamma = basis.means.new_tensor(_RATIOS) * (pooling or 1.0), ~basis.is_stray
    else:
        grid, has_gamma = basis.means.new_tensor([gamma]), torch.ones_like(basis.is_stray)
    rarest = basis.rarest(has_gamma)
    batches = decompose(basis, pooling, "cross-validating", first=rarest, is_needed=gamma != 0)
    first = next(batches)
    gammas = class_gammas(first, rarest, grid, basis.effective_sizes - 1)
    return grid, gammas.where(has_gamma, 0), chain([first], batches)


def _error_estimator(
    basis: PooledBasis,
    scored: ScoredRows,
    sampled: SampledClasses,
    biases: Tensor,
    scaled_distances: Tensor,
    tuned_size: float,
) -> HeldOutEstimator:
    classes = sampled.table
    estimator = HeldOutEstimator.nearest(
        (biases[classes] - scaled_distances).T,
        classes.T,
        scored.targets,
        scored.weights,
        biases,
        scored.effective_sizes,
        tuned_size,
    )
    # Nothing of a class of one sample or one group was held out, so its recall is that of a guess.
    return replace(estimator, doubt=estimator.doubt.masked_fill(basis.effective_sizes <= 1, 1))


def _nearest_mean(basis: PooledBasis, pooling: float | None) -> Tuning:
    """The nearest class mean, lightly whitened: the rule when samples are too few to tune on. No estimate."""
    pooling = _UNTUNED_POOLING if pooling is None else pooling
    whitening, zeros = basis.whitening(pooling), torch.zeros_like(basis.shares)
    means = basis.means * whitening
    probes = means[evenly_spaced(means.norm(dim=1), _PROBES)]
    _, to_next = torch.cdist(probes, means).topk(2, largest=False).values.T
    apart = to_next.quantile(0.5)
    inverse_temperature = torch.where(apart > 1e-9, _LOGITS_APART / apart, 0)
    # The noise in the mean of n samples adds 1 / n of a sample's squared length to every q.
    expected = (basis.eigenvalues @ whitening.square() * (1 + 1 / basis.effective_sizes)).sqrt()
    error_estimator = HeldOutEstimator.none(inverse_temperature * (expected - expected.mean()))
    candidates = Candidates(*zeros.new_tensor([[pooling], [0], [torch.nan], [torch.nan]]))
    ood = None
    if basis.data.can_hold_out.any():
        scored = ScoredRows.of(basis, choose_rows(basis)[0])
        ood = _ood_scores(basis, scored, exact_scores(basis, scored, pooling, zeros, None))
    return Tuning(pooling, [], zeros, inverse_temperature, error_estimator, candidates, zeros + 1, ood=ood)


def _ood_scores(basis: PooledBasis, scored: ScoredRows, squared_distances: Tensor) -> OODScores:
    """Return the OOD scores from out-of-fold q `(M, N)`, less those of a class of one sample or group."""
    data = basis.data
    kept = data.can_hold_out[scored.targets].nonzero()[:, 0]
    scores = squared_distances.amin(0).clamp(min=0).sqrt()
    total = data.classes.lengths[data.can_hold_out].sum()
    return OODScores.of(scores[kept], scored.weights[kept], data.counts[scored.targets[kept]], int(total))

"""Keep only the leading directions of each class, and score that smaller rule on held-out rows.

A class's directions depend on its own rows, and through the whitening on all others, so cutting them
first and leaving a row out afterwards would leak. But the cut is a function of the covariance: each
eigenvalue λ keeps the shrinkage

    f(λ) = γλ / (1 + γλ) · λᵐ / (λᵐ + tᵐ)

which for a large order m is a step at t. By partial fractions, f is a weighted sum of uncut shrinkages
with complex γ, and for those `held_out` is exact.
"""

import torch
from torch import Tensor

from rqda_torch._fitting.calibration.temperature import Objective
from rqda_torch._fitting.covariance.pooled import PooledBasis
from rqda_torch._fitting.covariance.spectra import Spectrum
from rqda_torch._fitting.loo.woodbury import WoodburyScorer
from rqda_torch._fitting.selection.candidates import CandidateScores

_RANKS = (8, 16, 32, 64)
_MOST_VALUES = 2**25  # In the directions that "auto" keeps, unless even 8 a class are more.
_FEWEST_VALUES = 2**13  # A rule smaller than this is not worth cutting.
_ORDER = 16
_CLEARLY = 3  # standard errors
_TOLERATED_LOSS = 0.008  # As a share of the Brier score of the rule that keeps the most.


def candidate_ranks(ranks: list[int], width: int, max_rank: int | str | None) -> tuple[list[int], bool]:
    """The cuts to try on classes of at most `ranks` directions, and whether the whole rule may be kept."""
    if max_rank is None or (isinstance(max_rank, int) and max_rank >= max(ranks)):
        return [], True
    if isinstance(max_rank, int):
        return [max_rank], False

    def values(cut: int) -> int:
        return width * sum(min(rank, cut) for rank in ranks)

    whole = values(max(ranks))
    if whole <= _FEWEST_VALUES:
        return [], True
    cuts = [cut for cut in _RANKS if cut < max(ranks) and (cut <= 8 or values(cut) <= _MOST_VALUES)]
    return cuts, whole <= _MOST_VALUES or max(ranks) <= 8


def highest_ranks(basis: PooledBasis) -> list[int]:
    width = len(basis.pooled)
    return [min(len(each.rows) - 1, width) if each.dropped is None else width for each in basis.classes]


def cut_scores(
    scorer: WoodburyScorer, k: int, rows: Tensor, spectrum: Spectrum, gammas: Tensor, cuts: list[int]
) -> Tensor:
    """q_k of `rows` for each of `gammas` `(G,)`, at each of `cuts` and then whole: `(G, C + 1, n)`."""
    shorter = [cut for cut in cuts if cut < len(spectrum.eigenvalues)]
    if not shorter:
        return scorer.score(k, rows, spectrum, [gammas])[0][:, None].expand(-1, len(cuts) + 1, -1)

    # The poles of f come in conjugate pairs, so those above the real axis are enough.
    thresholds = _thresholds(spectrum.eigenvalues, shorter)
    angles = torch.arange(1, _ORDER, 2, dtype=gammas.dtype, device=gammas.device) * torch.pi / _ORDER
    poles = thresholds[:, None] * torch.polar(torch.ones_like(angles), angles)
    real, at_poles = scorer.score(
        k, rows, spectrum, [torch.cat([gammas.new_zeros(1), gammas]), -1 / poles.flatten()]
    )
    pooled, whole, at_poles = real[0], real[1:, None], at_poles.view(*poles.shape, len(rows))
    scaled = gammas[:, None, None] * poles
    gains = torch.einsum("gcz,czn->gcn", 2 * scaled / (_ORDER * (1 + scaled)), pooled - at_poles).real
    uncut = 1 / (1 + (gammas[:, None, None] * thresholds[:, None]) ** _ORDER)
    unchanged = whole.expand(-1, len(cuts) + 1 - len(shorter), -1)
    return torch.cat([pooled - gains - uncut * (pooled - whole), unchanged], 1)


def _thresholds(eigenvalues: Tensor, cuts: list[int]) -> Tensor:
    """The t at which the step passes as many eigenvalues, in sum, as each cut keeps."""
    top = torch.cat([1.2 * eigenvalues[:1], eigenvalues[: 2 * max(cuts) + 1]])
    gaps = (top[:-1] * top[1:]).sqrt()
    passed = (_ORDER * (eigenvalues.log() - gaps.log()[:, None])).sigmoid().sum(1)
    return gaps[(passed - passed.new_tensor(cuts)[:, None]).abs().argmin(1)]


def fewest_that_will_do(trial: CandidateScores, objective: Objective) -> int:
    """The first candidate that clearly beats the last, or from which on all are as good as the last.

    One standard error is held against a candidate. But the step to the last one may multiply the size many
    times, so there the doubt counts for the smaller.
    """
    excess = trial.briers - trial.briers[-1]
    mean = excess @ objective.votes
    noise = ((excess - mean[:, None]).square() @ objective.votes / objective.rows).sqrt()
    better = (mean + _CLEARLY * noise < 0).nonzero()[:, 0].tolist()
    noise[-2:] *= -0.5
    worse = (mean + noise > _TOLERATED_LOSS * trial.losses[-1]) | (trial.inverse_temperatures == 0)
    return min([max((index + 1 for index in worse[:-1].nonzero()[:, 0].tolist()), default=0), *better])


def scales_by_moments(basis: PooledBasis, spectra: list[Spectrum], gammas: Tensor, cut: int) -> Tensor:
    """`(K,)` factors that give each cut q its old mean over the other classes, for an unwhitened rule."""
    scales = []
    for spectrum, gamma, share in zip(spectra, gammas, basis.shares, strict=True):
        along = spectrum.directions.square() @ basis.pooled - share * spectrum.eigenvalues
        total = basis.pooled.sum() - share * spectrum.eigenvalues.sum()
        removed = spectrum.shrinkage(gamma[None])[0] * along
        scales.append((total - removed.sum()) / (total - removed[:cut].sum()))
    return torch.stack(scales).nan_to_num(1.0).clamp(1e-6, 1)

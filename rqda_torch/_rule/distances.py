"""The fitted distances q, as a few dense factors."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rqda_torch._fitting.spectra import Spectra


@dataclass(frozen=True)
class Rule:
    """With z = (x - centre) * unit, y = whitening @ basis @ z and v = y - means[k]:

        q_k = outside + |factors_k v|²               if complete[k]
        q_k = outside + |v|² - |factors_k v|²        otherwise

    `outside` is the squared length of z outside the basis. The anchor class has mean zero, is complete, and
    adds `anchor_weights` · y². y is expressed in axes where that leaves it few factors or none, so one
    product serves it and the whitening.
    """

    centre: Tensor  # (p,)
    unit: Tensor  # ()
    basis: Tensor  # (d, p), orthonormal; (0, p) if d = p
    whitening: Tensor  # (d, d)
    means: Tensor  # (K, d)
    ranks: Tensor  # (K,): rows of `factors` that belong to each class
    factors: Tensor  # (Σ ranks, d)
    complete: Tensor  # (K,), bool
    anchor: Tensor  # (K,), bool; all false if no class is large enough
    anchor_weights: Tensor  # (d,)


def build_rule(spectra: Spectra, gammas: Tensor) -> Rule:
    frame = spectra.frame
    in_features, width = frame.axes.shape
    complete = torch.zeros_like(gammas, dtype=torch.bool)
    anchor, anchor_weights = torch.zeros_like(complete), torch.ones_like(frame.pooled)
    rotation = None
    factors = [gammas.new_zeros(0, width)] * len(gammas)
    for k, eigenvalues, directions, is_complete in spectra.classes():
        scaled = gammas[k] * eigenvalues
        if is_complete and k == frame.anchor:
            rotation, anchor_weights = directions, 1 / (1 + scaled)
            complete[k] = anchor[k] = True
        elif is_complete and gammas[k] > 0:  # Subtracting from |v|² would cancel at large γ.
            factors[k] = directions * (1 + scaled).rsqrt()[:, None]
            complete[k] = True
        else:
            factors[k] = (directions * (scaled / (1 + scaled)).sqrt()[:, None])[scaled > 0]
    if spectra.remainder:
        (anchor_weights,), (factor,) = spectra.remainder.inverse(gammas[frame.anchor, None])
        factors[frame.anchor] = factor if gammas[frame.anchor] > 0 else factor[:0]
        complete[frame.anchor] = anchor[frame.anchor] = True

    def rotate(rows: Tensor) -> Tensor:
        return rows if rotation is None else rows @ rotation.T

    basis = frame.axes.T
    whitening = spectra.whitening.diag() if rotation is None else rotation * spectra.whitening
    if width == in_features:  # Nothing lies outside the basis, so one matrix does both steps.
        whitening = spectra.whitening[:, None] * basis if rotation is None else whitening @ basis
        basis = gammas.new_zeros(0, in_features)
    return Rule(
        centre=frame.centre,
        unit=gammas.new_tensor(frame.variance**-0.5),
        basis=basis.contiguous(),
        whitening=whitening.contiguous(),
        means=rotate(spectra.means),
        ranks=torch.tensor([len(factor) for factor in factors], device=gammas.device),
        factors=rotate(torch.cat(factors)),
        complete=complete,
        anchor=anchor,
        anchor_weights=anchor_weights,
    )

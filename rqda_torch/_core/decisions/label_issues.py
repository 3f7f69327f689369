"""Wrong labels, ranked by held-out self-confidence, as in confident learning (Northcutt et al., 2021)."""

from torch import Tensor


def rank_label_issues(logits: Tensor, labels: Tensor) -> Tensor:
    """The rows that another class wins, ranked by the probability of their label, the lowest first.

    `logits` `(n, K)` are held-out, and have the sizes of the classes as their priors. With equal priors, the
    ordinary mistakes of a large class would crowd out the wrong labels. A row with NaN is left out.
    """
    own = logits.log_softmax(1).gather(1, labels[:, None])[:, 0]
    rows = ((logits.argmax(1) != labels) & ~own.isnan()).nonzero()[:, 0]
    return rows[own[rows].argsort(stable=True)]

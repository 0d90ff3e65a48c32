"""Choosing a learning rate, in the same way for every side of a comparison."""

from collections.abc import Callable

_MOST_LRS = 5


def best_lr(score: Callable[[float], float], first: float) -> tuple[float, dict[float, float]]:
    """Try ``first``, half and double; then step outwards while the best is at an edge. Return it, and all scores."""
    scores = {lr: score(lr) for lr in (first / 2, first, first * 2)}
    while True:
        best = max(sorted(scores), key=scores.__getitem__)
        if min(scores) < best < max(scores) or len(scores) == _MOST_LRS:
            return best, dict(sorted(scores.items()))
        further = best / 2 if best == min(scores) else best * 2
        scores[further] = score(further)

"""Linear centered kernel alignment (Kornblith et al., 2019)."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from mmet.errors import SetupError


def linear_cka(x: torch.Tensor, y: torch.Tensor, unbiased: bool = False) -> float:
    """Return the similarity of two sets of features of the same samples: 1 if equal up to rotation and scale.

    Args:
        x: Features, one row a sample.
        y: Features of the same samples, of any width.
        unbiased: Estimate HSIC without bias (Song et al., 2012). The plain estimate calls unrelated features
            similar unless there are many more samples than features.

    Returns:
        The similarity, or NaN if either set is constant or not finite.
    """
    return cka_matrix([x], [y], unbiased)[0][0]


def cka_matrix(
    rows: Sequence[torch.Tensor], columns: Sequence[torch.Tensor], unbiased: bool = False
) -> list[list[float]]:
    """Return :func:`linear_cka` of every pair of one of ``rows`` and one of ``columns``."""
    counts = sorted({len(features) for features in (*rows, *columns)})
    if len(counts) != 1 or counts[0] < 4:
        raise SetupError(f'CKA needs features of the same samples, at least 4 of them; got {counts} samples.')
    rows, columns = [_center(x) for x in rows], [_center(y) for y in columns]
    row_norms, column_norms = ([_norm(x, unbiased) for x in side] for side in (rows, columns))
    return [
        [_hsic(x, y, unbiased) / (x_norm * y_norm) for y, y_norm in zip(columns, column_norms)]
        for x, x_norm in zip(rows, row_norms)
    ]


def _center(features: torch.Tensor) -> torch.Tensor:
    features = features.reshape(len(features), -1).double()
    return features - features.mean(0)


def _norm(x: torch.Tensor, unbiased: bool) -> float:
    square = _hsic(x, x, unbiased)
    return math.sqrt(square) if square > 0 else math.nan


def _hsic(x: torch.Tensor, y: torch.Tensor, unbiased: bool) -> float:
    """HSIC of centered features, up to a factor that depends on the number of samples alone."""
    n = len(x)
    wide = n < min(x.shape[1], y.shape[1])  # The two forms are equal: take the one with smaller matrices.
    hsic = ((x @ x.T) * (y @ y.T)).sum() if wide else (x.T @ y).square().sum()
    if unbiased:
        a, b = x.square().sum(1), y.square().sum(1)
        hsic = hsic - n / (n - 2) * (a @ b) + a.sum() * b.sum() / ((n - 1) * (n - 2))
    return hsic.item()

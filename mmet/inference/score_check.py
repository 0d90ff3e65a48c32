"""Checking that an exported model gives our scores."""

from __future__ import annotations

import numpy as np
import torch
import torch.nn.functional as F

from .classifier import Classifier

_TOLERANCE = 2e-3  # Of a score's logarithm: among a thousand classes, most scores are near 0 even if they are wrong.
_SMALLEST_SCORE = 1e-4


def sample_images(count: int, shape: tuple[int, int]) -> torch.Tensor:
    """Patches of colour with noise on them, from 0 to 255, so that the images get different scores."""
    generator = torch.Generator().manual_seed(count)
    patches = F.interpolate(torch.rand(count, 3, 3, 3, generator=generator), shape)
    return 205 * patches + 50 * torch.rand(count, 3, *shape, generator=generator)


def our_scores(classifier: Classifier, inputs: torch.Tensor) -> np.ndarray:
    """The scores as `predict` gets them, from the head's own method."""
    return torch.stack([sample.pred_score for sample in classifier(inputs)]).numpy()


def agree(scores: np.ndarray, expected: np.ndarray) -> bool:
    return bool(np.abs(np.log((scores + _SMALLEST_SCORE) / (expected + _SMALLEST_SCORE))).max() <= _TOLERANCE)


def first_line(error: Exception) -> str:
    return (str(error).strip() or repr(error)).splitlines()[0][:300].rstrip('.')

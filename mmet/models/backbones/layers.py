"""Pieces that the transformer backbones share."""

from __future__ import annotations

import torch
from torch import Tensor


def add_branch(x: Tensor, branch: Tensor, drop_rate: float) -> Tensor:
    """Return ``x + branch``, in one pass, with the branch dropped for a share ``drop_rate`` of the images."""
    if drop_rate == 0:
        return x + branch
    keep = 1 - drop_rate
    draws = torch.rand((x.shape[0],) + (1,) * (x.ndim - 1), device=x.device)
    return torch.addcmul(x, branch, ((draws + keep).floor() / keep).to(branch.dtype))

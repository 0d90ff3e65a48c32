"""Histograms of oriented gradients as the target of a masked autoencoder (Wei et al., 2022)."""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F
from mmengine.model import BaseModule
from mmpretrain.registry import MODELS
from torch import Tensor

from mmet.errors import SetupError


def hog_features(images: Tensor, patch_size: int = 16, cell_size: int = 8, num_bins: int = 9) -> Tensor:
    """Return MaskFeat's descriptor of each patch, in single precision, for images of any size.

    Each colour of each cell has a histogram of unit length, over unsigned Sobel directions. A pixel's vote
    is the size of its gradient, under a Gaussian that is centred on the patch.

    Args:
        images: ``(batch, colours, H, W)``, with sides that are multiples of ``patch_size``.
        patch_size: The side of a patch, a multiple of ``cell_size``.
        cell_size: The side of the square that one histogram covers.
        num_bins: The directions in a histogram.

    Returns:
        ``(batch, patches, colours × num_bins × cells in a patch)``, laid out as by MMPretrain's
        ``HOGGenerator``.
    """
    across, down = _sobel(images.float())
    bins = (torch.atan2(across, down) / math.pi * num_bins).floor().long() % num_bins
    votes = torch.hypot(across, down)

    # (batch, rows, columns, colours, cell rows, cell columns, pixels of a cell)
    cells = patch_size // cell_size
    bins, votes = (_to_cells(x, cells, cell_size) for x in (bins, votes))
    offsets = torch.arange(patch_size, device=images.device) - (patch_size - 1) / 2
    bell = torch.exp(-2 * (offsets / patch_size) ** 2)
    votes = votes * _to_cells((bell[:, None] * bell)[None, None], cells, cell_size)

    histograms = votes.new_zeros(*votes.shape[:-1], num_bins).scatter_add_(-1, bins, votes)
    return F.normalize(histograms, dim=-1).movedim(-1, 4).flatten(3).flatten(1, 2)


def _sobel(images: Tensor) -> tuple[Tensor, Tensor]:
    """Return the horizontal and vertical gradients, by sums that autocast leaves in full precision."""
    x = F.pad(images, (1, 1, 1, 1), mode='reflect')
    across, down = x[..., :-2] - x[..., 2:], x[..., :-2, :] - x[..., 2:, :]
    return (
        across[..., :-2, :] + 2 * across[..., 1:-1, :] + across[..., 2:, :],
        down[..., :-2] + 2 * down[..., 1:-1] + down[..., 2:],
    )


def _to_cells(x: Tensor, cells: int, cell_size: int) -> Tensor:
    x = x.unflatten(3, (-1, cells, cell_size)).unflatten(2, (-1, cells, cell_size))
    return x.permute(0, 2, 5, 1, 3, 6, 4, 7).flatten(6)


@MODELS.register_module()
class MAEHOGHead(BaseModule):
    """Scores an MAE's prediction against the HOG descriptors of the hidden patches.

    Args:
        loss: The config of a loss that takes the prediction, the target and the mask.
        patch_size: The backbone's patch size.
        cell_size: The side of the square that one histogram covers.
        num_bins: The directions in a histogram.
    """

    def __init__(self, loss: dict, patch_size: int = 16, cell_size: int = 8, num_bins: int = 9) -> None:
        super().__init__()
        if patch_size % cell_size:
            raise SetupError(f'MAEHOGHead: `cell_size`, {cell_size}, must divide `patch_size`, {patch_size}.')
        self.patch_size = patch_size
        self.cell_size = cell_size
        self.num_bins = num_bins
        self.loss_module = MODELS.build(loss)

    def loss(self, pred: Tensor, images: Tensor, mask: Tensor) -> Tensor:
        """Return the loss of ``(batch, patches, features)`` predictions where ``mask`` is 1."""
        with torch.no_grad():
            target = hog_features(images, self.patch_size, self.cell_size, self.num_bins)
        if pred.shape != target.shape:
            raise SetupError(
                f'The decoder predicts {pred.shape[1]} patches of {pred.shape[2]} values, and the HOG '
                f"target has {target.shape[1]} of {target.shape[2]}. Give the head the backbone's "
                f'`patch_size`, and set `model.neck.predict_feature_dim={target.shape[2]}`.'
            )
        return self.loss_module(pred.float(), target, mask)

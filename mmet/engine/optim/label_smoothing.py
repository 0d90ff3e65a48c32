"""Label smoothing that does not wait for the device."""

from __future__ import annotations

import torch.nn.functional as F
from mmpretrain.models.losses import LabelSmoothLoss
from torch import Tensor, nn

from mmet.compat.classes import recast


class LeanLabelSmoothLoss(LabelSmoothLoss):
    """`LabelSmoothLoss`, without reading the largest label from a GPU in each step that has no Mixup or CutMix.

    A label that is out of range trips the GPU's own assertion, as it does with cross-entropy.
    """

    def generate_one_hot_like_label(self, label: Tensor) -> Tensor:
        if label.is_cpu or label.numel() != label.shape[0]:
            return super().generate_one_hot_like_label(label)
        return F.one_hot(label.view(-1).long(), self.num_classes).float()


def install_label_smoothing(model: nn.Module) -> None:
    """Turn each stock `LabelSmoothLoss` of ``model`` into ours."""
    for module in model.modules():
        if type(module) is LabelSmoothLoss:
            recast(module, LeanLabelSmoothLoss)

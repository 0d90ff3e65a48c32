"""What is compared: the arms, and the models and data that they run on."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

#: LRs are scored on this share of the training images.
HELD_OUT = 0.2


@dataclass(frozen=True)
class Arm:
    """One way to train.

    Attributes:
        label: Its name in tables and plots.
        method: Whose loop it runs: ``'stock'``, ``'timm'`` or ``'mmet'``.
        options: Its changes to the config, as ``--cfg-options`` takes them.
        suffix: What follows the study's name of the config.
        lr_of: The arm whose LR it takes, if it has no sweep of its own.
    """

    label: str
    method: str = 'mmet'
    options: dict[str, Any] = field(default_factory=dict)
    suffix: str = ''
    lr_of: str | None = None


_FULL_SIZE = {'train_cfg.curriculum': 'baseline'}
_MUON = {'optim_wrapper.optimizer.type': 'MuonAdamW'}
ARMS = {
    'stock': Arm('Stock MMPretrain', 'stock', lr_of='baseline'),
    'baseline': Arm("mmet's baseline", options=_FULL_SIZE),
    'muon': Arm('The baseline with Muon', options={**_FULL_SIZE, **_MUON}),
    'ramp': Arm('The ramp alone', options={**_FULL_SIZE, 'train_cfg.ramp': True}),
    'timm': Arm('timm', 'timm'),
    'timm_muon': Arm('timm with its Muon', 'timm', _MUON),
    'et++': Arm('ET++'),
    'et++_from_32': Arm('ET++ from 32 pixels', options={'train_cfg.min_size': 32}, lr_of='et++'),
    'infobatch': Arm('ET++ with InfoBatch', options={'train_cfg.infobatch': {}}, lr_of='et++'),
    'et++_large': Arm('ET++, early large batch', options={'train_cfg.early_large_batch': True}, lr_of='et++'),
    'et++_muon': Arm('ET++ with Muon', options=_MUON),
    'recipe': Arm('The Muon config', suffix='_muon'),
}


@dataclass(frozen=True)
class Study:
    title: str
    data: str
    config: str
    size: int


STUDIES = {
    'scenes': Study('Small ResNet, scenes', 'scenes', 'resnet_112px', 112),
    'tiny': Study('Small ResNet, Tiny ImageNet', 'tiny', 'resnet_112px', 64),
    'swin': Study('Small Swin, scenes', 'scenes', 'swin_112px', 112),
}

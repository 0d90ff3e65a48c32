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
        like: The arm whose LR it takes in a study that has no sweep for it.
    """

    label: str
    method: str = 'mmet'
    options: dict[str, Any] = field(default_factory=dict)
    suffix: str = ''
    like: str = ''


_FULL_SIZE = {'train_cfg.curriculum': 'baseline'}
ARMS = {
    'stock': Arm('Stock MMPretrain', 'stock', like='baseline'),
    'baseline': Arm("mmet's baseline", options=_FULL_SIZE),
    'muon': Arm('The baseline with Muon', options=_FULL_SIZE, suffix='_muon', like='et++_muon'),
    'ramp': Arm('The ramp alone', options={**_FULL_SIZE, 'train_cfg.ramp': True}),
    'timm': Arm('timm', 'timm'),
    'timm_muon': Arm('timm with its Muon', 'timm', suffix='_muon'),
    'et++': Arm('ET++'),
    'et++_from_32': Arm('ET++ from 32 pixels', options={'train_cfg.min_size': 32}, like='et++'),
    'infobatch': Arm('ET++ with InfoBatch', options={'train_cfg.infobatch': {}}, like='et++'),
    'et++_large': Arm('ET++, early large batch', options={'train_cfg.early_large_batch': True}, like='et++'),
    'et++_muon': Arm('ET++ with Muon', suffix='_muon'),
}


@dataclass(frozen=True)
class Study:
    """The runs of one model on one dataset.

    Attributes:
        title: Its name in tables and plots.
        data: The flag that names its folder.
        config: The recipe of every arm, in ``configs/custom/``.
        size: The final size.
        reference: The arm and the budget of the long baseline, whose accuracy the others try to reach.
        runs: For each arm, the number of seeds at each budget.
        sweeps: For each arm that chooses an LR, the budget of the short runs that try them, and the first LR.
    """

    title: str
    data: str
    config: str
    size: int
    reference: tuple[str, float]
    runs: dict[str, dict[float, int]]
    sweeps: dict[str, tuple[float, float]]


STUDIES = {
    'scenes': Study(
        'Small ResNet, scenes',
        data='scenes',
        config='resnet_112px',
        size=112,
        reference=('baseline', 48),
        runs={},
        sweeps={},
    ),
    'tiny': Study(
        'Small ResNet, Tiny ImageNet',
        data='tiny',
        config='resnet_112px',
        size=64,
        reference=('baseline', 100),
        runs={},
        sweeps={},
    ),
    'swin': Study(
        'Small Swin, scenes',
        data='scenes',
        config='swin_112px',
        size=112,
        reference=('stock', 96),
        runs={},
        sweeps={},
    ),
}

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
        method: Whose loop it runs: ``'stock'``, ``'timm'``, ``'mmet'``, or ``'mmengine'`` for the stock loop on
            mmet's input path.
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
    'loop': Arm('The stock loop', 'mmengine', like='baseline'),
    'hook': Arm(
        'The stock loop with the hook', 'mmengine', {'default_hooks.param_scheduler.curriculum': 'et++'}, like='et++'
    ),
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
        own_lr: For a config that has Muon already, its LR, which was tuned for ET++. Arms without Muon get AdamW.
        record: A published score to reach, in place of the reference's.
    """

    title: str
    data: str
    config: str
    size: int
    reference: tuple[str, float]
    runs: dict[str, dict[float, int]]
    sweeps: dict[str, tuple[float, float]]
    own_lr: float | None = None
    record: float | None = None


STUDIES = {
    'imagenette': Study(
        'Compact ResNet, Imagenette',
        data='imagenette',
        config='scratch_128px',
        size=128,
        reference=('et++_muon', 8),
        runs={
            'stock': {12: 1, 48: 1},
            'muon': {8: 1, 16: 1},
            'timm_muon': {8: 1, 16: 1},
            'et++_muon': {4: 1, 8: 4, 40: 2},
        },
        sweeps={'baseline': (8, 0.001), 'muon': (3, 0.016), 'timm_muon': (2, 0.016)},
        own_lr=0.016,
        record=87.43,
    ),
    'scratch': Study(
        'Compact ResNet, scenes',
        data='scenes',
        config='scratch_128px',
        size=128,
        reference=('et++_muon', 8),
        runs={'et++_muon': {8: 2}},
        sweeps={},
        own_lr=0.016,
    ),
    'scenes': Study(
        'Small ResNet, scenes',
        data='scenes',
        config='resnet_112px',
        size=112,
        reference=('baseline', 48),
        runs={
            'stock': {3: 1, 12: 1, 30: 1, 48: 2},
            'baseline': {12: 1, 48: 3},
            'loop': {24: 1, 48: 1},
            'hook': {32: 2},
            'muon': {6: 1},
            'ramp': {32: 3},
            'timm': {16: 3, 32: 3},
            'timm_muon': {3: 1, 6: 1, 12: 1},
            'et++': {4: 1, 8: 1, 11.2: 3, 16: 4, 32: 3},
            'infobatch': {16: 3},
            'et++_muon': {2: 1, 4: 3, 6: 3},
        },
        sweeps={
            'baseline': (8, 0.004),
            'ramp': (5.3, 0.004),
            'timm': (5.3, 0.004),
            'timm_muon': (3, 0.016),
            'et++': (5.3, 0.004),
            'et++_muon': (4, 0.016),
        },
    ),
    'tiny': Study(
        'Small ResNet, 20 classes of Tiny ImageNet',
        data='tiny',
        config='resnet_112px',
        size=64,
        reference=('baseline', 100),
        runs={
            'stock': {6: 2, 12: 1, 50: 1, 100: 2},
            'baseline': {100: 2},
            'ramp': {66.7: 2},
            'timm': {33.3: 2, 66.7: 2},
            'timm_muon': {6: 1, 12: 1, 25: 1},
            'et++': {6: 2, 12: 1, 33.3: 3, 66.7: 2},
            'et++_from_32': {66.7: 2},
            'et++_large': {66.7: 1},
            'et++_muon': {6: 2, 12: 2, 20: 2},
        },
        sweeps={
            'baseline': (10, 0.008),
            'ramp': (6.7, 0.008),
            'timm': (6.7, 0.008),
            'timm_muon': (3, 0.016),
            'et++': (6.7, 0.008),
            'et++_muon': (8, 0.016),
        },
    ),
    'swin': Study(
        'Small Swin, scenes',
        data='scenes',
        config='swin_112px',
        size=112,
        reference=('stock', 96),
        runs={'stock': {48: 1, 96: 1}, 'timm_muon': {8: 1, 16: 1}, 'et++': {16: 1}, 'et++_muon': {4: 1, 8: 2}},
        sweeps={'baseline': (8, 0.001), 'timm_muon': (2, 0.004), 'et++': (2, 0.001), 'et++_muon': (2, 0.004)},
    ),
}

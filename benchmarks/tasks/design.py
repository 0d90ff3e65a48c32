"""What is compared: the tasks, and the ways to train them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Arm:
    """One way to train: its name and colour in plots, two flags of ``mmet train``, and arguments of the hook."""

    label: str
    colour: str = ''
    curriculum: str | None = 'et++'
    optimizer: str | None = None
    hook: dict[str, Any] = field(default_factory=dict)


ARMS = {
    'stock': Arm('Stock', 'black', curriculum=None),
    'et++': Arm('ET++', 'tab:blue'),
    'et++_stride_16': Arm('ET++, `stride=16`', hook=dict(stride=16)),
    'et++_from_96': Arm('ET++, `min_size=96`', hook=dict(min_size=96)),
    'et++_from_128': Arm('ET++, `min_size=128`', hook=dict(min_size=128)),
    'muon': Arm('Muon', 'tab:green', curriculum=None, optimizer='muon'),
    'et++_muon': Arm('ET++ with Muon', 'tab:red', optimizer='muon'),
}


@dataclass(frozen=True)
class Task:
    """The runs of one config in ``configs/``.

    Attributes:
        title: Its name in tables and plots.
        unit: The name of its score.
        runs: For each arm, the number of seeds at each budget.
        sweep: The budget of the runs that choose each arm's LR on the validation split, and AdamW's first LR.
        variants: The other arms that are tried on the validation split, with the budget and the best LR of ET++.
        weights: The hub's name of the weights that its backbone starts from.
        metric: The toolbox's name of the score; '' for a linear probe.
        small: Likewise for the score of the smallest objects.
        to_percent: The factor on both.
        like: The task whose data and LRs it takes, if it has none of its own.
    """

    title: str
    unit: str
    runs: dict[str, dict[float, int]]
    sweep: tuple[float, float]
    variants: tuple[str, ...] = ()
    weights: str | None = None
    metric: str = ''
    small: str = ''
    to_percent: float = 1
    like: str = ''

    def first_lr(self, arm: str) -> float:
        """Where the arm's sweep starts."""
        return self.sweep[1] * (4 if ARMS[arm].optimizer else 1)


_RESNET = 'timm/resnet18.a1_in1k'
_CAMVID = Task(
    'Segmentation on CamVid',
    'mIoU',
    {
        'stock': {25: 2, 50: 1, 100: 1, 200: 2, 400: 1},
        'et++': {25: 2, 50: 1, 100: 1},
        'muon': {25: 1, 50: 1, 100: 2},
        'et++_muon': {50: 1},
    },
    sweep=(6, 0.002),
    variants=('et++_stride_16', 'et++_from_96'),
    weights=_RESNET,
    metric='mIoU',
)
TASKS = {
    'camvid': _CAMVID,
    'camvid_large': replace(
        _CAMVID, title='CamVid in crops of 256', runs={'stock': {50: 1}, 'et++': {33: 1}}, variants=(), like='camvid'
    ),
    'bccd': Task(
        'Detection on BCCD',
        'box AP',
        {
            'stock': {12: 1, 24: 2, 48: 2, 96: 1},
            'et++': {8: 1, 16: 2, 32: 2},
            'muon': {12: 1, 24: 2},
            'et++_muon': {8: 1, 16: 2},
        },
        sweep=(4, 0.002),
        variants=('et++_from_128',),
        weights=_RESNET,
        metric='coco/bbox_mAP',
        small='coco/Platelets_precision',
        to_percent=100,
    ),
    'simclr': Task('SimCLR on the scenes', 'linear probe', {'stock': {9: 2}, 'et++': {6: 2}}, sweep=(1, 0.004)),
}

"""What is compared: the tasks, and the ways to train them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Arm:
    """One way to train: its name in tables and plots, two flags of ``mmet train``, and arguments of the hook."""

    label: str
    curriculum: str | None = 'et++'
    optimizer: str | None = None
    hook: dict[str, Any] = field(default_factory=dict)


ARMS = {
    'stock': Arm('Stock', curriculum=None),
    'et++': Arm('ET++'),
    'et++_stride_16': Arm('ET++, `stride=16`', hook=dict(stride=16)),
    'et++_from_96': Arm('ET++, `min_size=96`', hook=dict(min_size=96)),
    'et++_from_128': Arm('ET++, `min_size=128`', hook=dict(min_size=128)),
    'muon': Arm('Muon', curriculum=None, optimizer='muon'),
    'et++_muon': Arm('ET++ with Muon', optimizer='muon'),
}


@dataclass(frozen=True)
class Task:
    """The runs of one config in ``configs/``.

    Attributes:
        title: Its name in tables and plots.
        unit: The name of its score.
        runs: For each arm, the number of seeds at each budget.
        sweep: The budget of the runs that choose each arm's LR on the validation split, and the first LR.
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


_RESNET = 'timm/resnet18.a1_in1k'
TASKS = {
    'camvid': Task(
        'Segmentation on CamVid',
        'mIoU',
        {'stock': {25: 2, 50: 1, 100: 1, 200: 1}, 'et++': {25: 2, 50: 1, 100: 1}},
        sweep=(6, 0.002),
        variants=('et++_stride_16', 'et++_from_96'),
        weights=_RESNET,
        metric='mIoU',
    ),
    'camvid_large': Task(
        'CamVid at twice the size',
        'mIoU',
        {'stock': {25: 1, 50: 1}, 'et++': {33: 1}},
        sweep=(6, 0.002),
        weights=_RESNET,
        metric='mIoU',
        like='camvid',
    ),
    'bccd': Task(
        'Detection on BCCD',
        'box AP',
        {'stock': {12: 1, 24: 2, 48: 2}, 'et++': {8: 1, 16: 2, 32: 2}},
        sweep=(4, 0.002),
        variants=('et++_from_128',),
        weights=_RESNET,
        metric='coco/bbox_mAP',
        small='coco/Platelets_precision',
        to_percent=100,
    ),
    'simclr': Task('SimCLR on the scenes', 'linear probe', {'stock': {9: 2}, 'et++': {6: 2}}, sweep=(1, 0.004)),
}

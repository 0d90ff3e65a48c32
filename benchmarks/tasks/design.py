"""What is compared: the tasks, and the ways to train them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

#: Each arm's ``--cfg-options`` beside ``--curriculum et++``; None for no curriculum.
ARMS: dict[str, dict[str, Any] | None] = {
    'stock': None,
    'et++': {},
    'et++_stride_16': {'default_hooks.param_scheduler.stride': 16},
    'et++_from_96': {'default_hooks.param_scheduler.min_size': 96},
    'et++_from_128': {'default_hooks.param_scheduler.min_size': 128},
}
LABELS = {
    'stock': 'Stock',
    'et++': 'ET++',
    'et++_stride_16': 'ET++, `stride=16`',
    'et++_from_96': 'ET++, `min_size=96`',
    'et++_from_128': 'ET++, `min_size=128`',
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

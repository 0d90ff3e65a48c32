"""What is compared: the arms, and the models and data that they run on."""

from __future__ import annotations

from dataclasses import dataclass

from mmet.engine.planning.settings import BUDGET_SHARE

#: LRs are scored on this share of the training images.
HELD_OUT = 0.2


@dataclass(frozen=True)
class Arm:
    """One way to train.

    Attributes:
        label: Its name in tables and plots.
        method: ``'stock'``, ``'timm'``, or the curriculum of mmet's loop.
        budget: Its compute, as a share of the baseline's.
        ramp: Overrides the curriculum's RandAugment ramp.
        min_size: Lifts the curriculum's smaller sizes.
        infobatch: Whether InfoBatch is on.
        lr_of: The arm whose LR it takes. Each way to train has one sweep.
        as_long_as: The arm whose measured compute it takes, seed by seed, in place of ``budget``.
    """

    label: str
    method: str
    budget: float
    ramp: bool | None = None
    min_size: int | None = None
    infobatch: bool = False
    lr_of: str | None = None
    as_long_as: str | None = None


ARMS = {
    'stock': Arm('Stock MMPretrain', 'stock', 1, lr_of='baseline'),
    'baseline': Arm("mmet's baseline", 'baseline', 1),
    'ramp': Arm('The ramp alone, 2/3', 'baseline', BUDGET_SHARE, ramp=True),
    'timm': Arm('timm, 2/3', 'timm', BUDGET_SHARE),
    'timm_third': Arm('timm, 1/3', 'timm', 1 / 3, lr_of='timm'),
    'et++': Arm('ET++, 2/3', 'et++', BUDGET_SHARE),
    'et++_from_32': Arm('ET++, 2/3, from 32 pixels', 'et++', BUDGET_SHARE, min_size=32, lr_of='et++'),
    'et++_third': Arm('ET++, 1/3', 'et++', 1 / 3, lr_of='et++'),
    'infobatch': Arm('ET++, 1/3, with InfoBatch', 'et++', 1 / 3, infobatch=True, lr_of='et++'),
    'shorter': Arm('ET++, as short as that', 'et++', 1 / 3, lr_of='et++', as_long_as='infobatch'),
}
_MAIN = ('baseline', 'timm', 'et++', 'ramp', 'timm_third', 'et++_third')


@dataclass(frozen=True)
class Study:
    """The runs of one model on one dataset. Stock MMPretrain, which is there for its time, runs the first seed alone.

    Attributes:
        title: Its name in tables and plots.
        data: The flag that names its folder.
        config: The recipe of every arm.
        size: The final size.
        epochs: The baseline's.
        seeds: Those of each arm.
        arms: Keys of `ARMS`.
        sweep_epochs: The baseline's, in the short runs that try LRs.
        first_lr: Where each sweep starts.
    """

    title: str
    data: str
    config: str
    size: int
    epochs: int
    seeds: tuple[int, ...]
    arms: tuple[str, ...]
    sweep_epochs: int
    first_lr: float


_RESNET, _SWIN = 'custom/resnet_112px.py', 'custom/swin_112px.py'
STUDIES = {
    'scenes': Study(
        'Small ResNet, scenes',
        data='scenes',
        config=_RESNET,
        size=112,
        epochs=48,
        seeds=(0, 1, 2),
        arms=('stock', *_MAIN, 'infobatch', 'shorter'),
        sweep_epochs=8,
        first_lr=0.004,
    ),
    'tiny': Study(
        'Small ResNet, Tiny ImageNet',
        data='tiny',
        config=_RESNET,
        size=64,
        epochs=100,
        seeds=(0, 1),
        arms=('stock', *_MAIN, 'et++_from_32'),
        sweep_epochs=10,
        first_lr=0.008,
    ),
    'swin': Study(
        'Small Swin, scenes',
        data='scenes',
        config=_SWIN,
        size=112,
        epochs=24,
        seeds=(0,),
        arms=('baseline', 'et++'),
        sweep_epochs=3,
        first_lr=0.001,
    ),
}

"""The config of each arm. All derive from a config in ``configs/custom/``, so they share its recipe."""

from __future__ import annotations

import multiprocessing
from dataclasses import dataclass
from typing import Any

from mmengine.config import Config

from mmet.engine.config.reading import load_config
from mmet.engine.planning.settings import BUDGET_SHARE


@dataclass(frozen=True)
class Arm:
    """One way to train.

    Attributes:
        label: Its name in the table.
        curriculum: The loop's curriculum; None for stock MMPretrain, with no part of mmet.
        budget: Its ``max_epochs``, as a share of the baseline's.
        path: ``'fast'``; ``'paper'`` to augment at full size and then resize; ``'batch'`` for the exact crop.
        ramp: Overrides the curriculum's RandAugment ramp.
        replay: Whether each fresh sample is replayed once, below the final size.
        infobatch: Whether InfoBatch is on.
    """

    label: str
    curriculum: str | None
    budget: float
    path: str = 'fast'
    ramp: bool | None = None
    replay: bool = False
    infobatch: bool = False


ARMS = {
    'stock': Arm('Baseline, full budget (stock MMPretrain)', None, 1),
    'cut': Arm('Baseline, 2/3 budget', 'baseline', BUDGET_SHARE),
    'ramp': Arm('Baseline, 2/3 budget, RandAugment ramp', 'baseline', BUDGET_SHARE, ramp=True),
    'et': Arm('ET', 'et', 1, path='batch'),
    'paper': Arm("ET++, the paper's order", 'et++', BUDGET_SHARE, path='paper'),
    'fast': Arm('ET++, fast path', 'et++', BUDGET_SHARE),
    'replay': Arm('ET++, fast path, replay', 'et++', BUDGET_SHARE, replay=True),
    'infobatch': Arm('ET++, fast path, InfoBatch', 'et++', BUDGET_SHARE, infobatch=True),
    'third': Arm('ET++, fast path, 1/3 budget', 'et++', 1 / 3),
    'sixth': Arm('ET++, fast path, 1/6 budget', 'et++', 1 / 6),
}

_STOCK_NAMES = {
    'LoadImage': 'LoadImageFromFile',
    'FastRandomFlip': 'RandomFlip',
    'FastPackInputs': 'PackInputs',
    'CurriculumRandAugment': 'RandAugment',
    'AdaptiveSwinTransformer': 'SwinTransformer',
}


def make_config(model: str, arm: Arm, data_root: str, epochs: int, lr: float, seed: int) -> Config:
    """The config of one run, for one core: the loader runs in the training process, and nothing is saved."""
    cfg = load_config(f'custom/{model}_112px.py', data_root=data_root)
    cfg.optim_wrapper.optimizer.lr = lr
    cfg.randomness.seed = seed
    cfg.default_hooks.checkpoint = None
    cfg.env_cfg.mp_cfg.mp_start_method = multiprocessing.get_start_method()  # Or mmengine warns of a change.
    cfg.train_dataloader.num_workers = cfg.val_dataloader.num_workers = 0
    cfg.test_dataloader = cfg.test_evaluator = cfg.test_cfg = None
    if arm.curriculum is None:
        _make_stock(cfg, epochs)
        return cfg
    cfg.train_cfg.update(curriculum=arm.curriculum, max_epochs=epochs * arm.budget, ramp=arm.ramp)
    dataset = cfg.train_dataloader.dataset
    load, *augment, pack = dataset.pipeline
    if arm.path != 'fast':
        crop = dict(load, type='LoadResizedCrop')
        crop['scale'] = crop.pop('final_size')
        shrink = [dict(type='LanczosLowFreqResize')] if arm.path == 'paper' else []
        dataset.pipeline = [crop, *augment, *shrink, pack]
        cfg.data_preprocessor.low_freq_crop = arm.path == 'batch'
    if arm.replay:
        cfg.train_dataloader.dataset = dict(type='ReplayBufferDataset', dataset=dataset, n_buffer=[1, 1, 0])
    if arm.infobatch:
        cfg.train_cfg.infobatch = dict()
    return cfg


def _make_stock(cfg: Config, epochs: int) -> None:
    stretch = epochs / cfg.default_hooks.param_scheduler.schedule_epochs
    for scheduler in cfg.param_scheduler:
        scheduler.update(begin=scheduler.begin * stretch, end=scheduler.end * stretch)
    cfg.default_hooks.param_scheduler = dict(type='ParamSchedulerHook')
    cfg.train_cfg = dict(by_epoch=True, max_epochs=epochs)
    cfg.model.backbone = _stock(cfg.model.backbone)
    for key in ('type', 'channels_last'):
        del cfg.data_preprocessor[key]
    load, *rest = cfg.train_dataloader.dataset.pipeline
    crop = dict(
        type='RandomResizedCrop',
        scale=load.final_size,
        crop_ratio_range=load.crop_ratio_range,
        backend='pillow',
        interpolation='bicubic',
    )
    pipelines = dict(train=[dict(type='LoadImage'), crop, *rest], val=cfg.val_dataloader.dataset.pipeline)
    for split, pipeline in pipelines.items():
        loader = cfg[f'{split}_dataloader']
        root = loader.dataset.data_root
        loader.dataset = dict(
            type='CustomDataset', data_root=root, data_prefix=split, pipeline=list(map(_stock, pipeline))
        )


def _stock(part: dict[str, Any]) -> dict[str, Any]:
    return {**part, 'type': _STOCK_NAMES.get(part['type'], part['type'])}

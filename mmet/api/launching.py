"""From the flags to a config that a Runner can be built from."""

from __future__ import annotations

import os

from mmengine.config import Config

from mmet.cores_and_ranks import detect_launcher
from mmet.engine.config.flags import Flags
from mmet.engine.config.reading import default_work_dir, load_config
from mmet.engine.hardware.devices import use_amp
from mmet.engine.launch.runner import loaders_of
from mmet.errors import SetupError

#: A budget for a config whose real one is not known yet: long enough for every stage to have steps.
PROVISIONAL_EPOCHS = 100
_BUDGET = 'train_cfg.max_epochs'


def read_run_config(flags: Flags) -> Config:
    """The config with every flag applied but the budget, the batch, the LR and where the weights come from."""
    cfg = _load(flags)
    if missing := [key for key in ('train_dataloader', 'train_cfg', 'optim_wrapper') if not cfg.get(key)]:
        raise SetupError(f'{flags.config} cannot train: it has no {missing[0]}.')
    cfg['default_hooks'] = cfg.get('default_hooks') or {}
    prepare_launch(cfg, flags)
    if flags.no_validate:
        cfg.val_cfg = cfg.val_dataloader = cfg.val_evaluator = None
    if flags.amp:
        use_amp(cfg)
    if flags.auto_scale_lr:
        if 'base_batch_size' not in (cfg.get('auto_scale_lr') or {}):
            raise SetupError('--auto-scale-lr needs auto_scale_lr = dict(base_batch_size=...) in the config.')
        cfg.auto_scale_lr['enable'] = True
    if flags.no_persistent_workers:
        for loader in loaders_of(cfg):
            loader['persistent_workers'] = False
    if flags.seed is not None:
        cfg['randomness'] = {**(cfg.get('randomness') or {}), 'seed': flags.seed}
    return cfg


def prepare_launch(cfg: Config, flags: Flags) -> None:
    """Set the launcher, the work directory and MMPretrain's defaults for the loaders."""
    os.environ.setdefault('LOCAL_RANK', str(flags.local_rank))
    cfg.launcher = detect_launcher(flags.launcher)
    default = cfg.get('work_dir') or default_work_dir(flags.config, flags.curriculum)
    cfg.work_dir = os.path.expanduser(flags.work_dir or default)
    for loader in loaders_of(cfg):
        if cfg.get('default_scope') == 'mmpretrain':
            loader.setdefault('pin_memory', True)
            loader.setdefault('persistent_workers', True)
            loader.setdefault('collate_fn', dict(type='default_collate'))
        if flags.no_pin_memory:
            loader['pin_memory'] = False


def _load(flags: Flags) -> Config:
    def load(epochs: float | None) -> Config:
        options = {**(flags.cfg_options or {}), **({_BUDGET: epochs} if epochs and flags.curriculum else {})}
        return load_config(
            flags.config, options, flags.data_root, flags.curriculum, fast=flags.fast, val_split=flags.val_split
        )

    try:
        return load(flags.epochs)
    except SetupError as error:
        # --curriculum asks a config that counts iterations for a budget. The clock or the saved run will give one.
        if _BUDGET not in str(error) or not (flags.hours or flags.extend or flags.resume):
            raise
    return load(PROVISIONAL_EPOCHS)

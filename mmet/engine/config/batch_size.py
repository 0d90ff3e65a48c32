"""``--batch-size``."""

from __future__ import annotations

import math

from mmengine.config import Config

from mmet.config_tree import has_curriculum, is_pretraining
from mmet.engine.config.adapt.pipeline import find_final_size
from mmet.engine.hardware.memory import estimated_fit
from mmet.engine.planning.settings import build_model
from mmet.errors import SetupError
from mmet.functional import as_shape

from .budget import stretch_stock_loop


def set_batch_size(cfg: Config, batch_size: int | str) -> list[str]:
    """Set the images that one rank takes at a time, or with ``'auto'`` have the most that fit."""
    if batch_size == 'auto':
        if not has_curriculum(cfg):
            return _fit_stock_batch(cfg)
        cfg.train_cfg['fit_batch_size'] = True
        return ['The loop takes the largest batch_size that fits.']
    cfg.train_dataloader['batch_size'] = batch_size
    if has_curriculum(cfg) and cfg.train_cfg.get('fit_batch_size'):
        cfg.train_cfg['fit_batch_size'] = False
    if (cfg.get('val_dataloader') or {}).get('batch_size', 1) > batch_size:
        cfg.val_dataloader['batch_size'] = batch_size
    return [f'batch_size is {batch_size}.']


def _fit_stock_batch(cfg: Config) -> list[str]:
    """Split a rank's share of the total batch into the fewest equal parts that fit, by an estimate."""
    if not is_pretraining(cfg):
        raise SetupError(f'--batch-size auto is for MMPretrain configs, and this one is for {cfg.default_scope}.')
    old = cfg.train_dataloader.get('batch_size', 1)
    images = old * cfg.optim_wrapper.get('accumulative_counts', 1)
    fits = estimated_fit(build_model(cfg), as_shape(find_final_size(cfg)))
    parts = next((parts for parts in range(1, images) if images % parts == 0 and fits(images // parts)), images)
    set_batch_size(cfg, images // parts)
    cfg.optim_wrapper['accumulative_counts'] = parts
    if cfg.train_cfg.get('max_iters'):  # An iteration of a stock loop is one part.
        stretch_stock_loop(cfg, 'max_iters', math.ceil(cfg.train_cfg['max_iters'] * old * parts / images))
    if (cfg.get('auto_scale_lr') or {}).get('enable'):  # And so is the batch that the LR is scaled by.
        cfg.auto_scale_lr['base_batch_size'] *= images / parts / old
    return [f'batch_size is {images // parts}, the largest equal part of {images} images that fits.']

"""``--lr`` and ``--auto-scale-lr``."""

from __future__ import annotations

from typing import Any

from mmengine.config import Config

from mmet.config_tree import schedulers_of, type_name
from mmet.errors import SetupError

# The arguments of LR schedulers that are an LR themselves, not a factor on the optimizer's.
_ABSOLUTE_LRS = ('eta_min', 'eta_max', 'min_value')


def configured_lr(cfg: Config) -> float | None:
    """The peak LR as the config writes it; None if it leaves it to the optimizer's default."""
    if not isinstance((cfg.get('optim_wrapper') or {}).get('optimizer'), dict):
        raise SetupError('This config has several optimizers, so it has no one LR. Set each with --cfg-options.')
    peaks = [node['eta_max'] for node in _lr_schedulers(cfg) if isinstance(node.get('eta_max'), (int, float))]
    return max(peaks) if peaks else cfg.optim_wrapper.optimizer.get('lr')


def set_lr(cfg: Config, lr: float, auto_scale: bool | None) -> list[str]:
    """Make ``lr`` the peak, and scale the floor and the cap with it. Unless ``auto_scale``, nothing rescales it."""
    old = configured_lr(cfg)
    cfg.optim_wrapper.optimizer['lr'] = lr
    if not auto_scale and (cfg.get('auto_scale_lr') or {}).get('enable'):
        cfg.auto_scale_lr['enable'] = False
    places = [(node, key) for node in _lr_schedulers(cfg) for key in _ABSOLUTE_LRS] + [(cfg.train_cfg, 'max_lr')]
    for node, key in places:
        if old and isinstance(node.get(key), (int, float)):
            node[key] = node[key] * lr / old
    return [f'The peak LR is {lr:g}.']


def scale_lr_with_batch(cfg: Config) -> list[str]:
    """Turn on the config's ``auto_scale_lr``."""
    if 'base_batch_size' not in (cfg.get('auto_scale_lr') or {}):
        raise SetupError('--auto-scale-lr needs auto_scale_lr = dict(base_batch_size=...) in the config.')
    cfg.auto_scale_lr['enable'] = True
    return ['The LR follows the total batch.']


def _lr_schedulers(cfg: Config) -> list[dict[str, Any]]:
    return [node for node in schedulers_of(cfg) if type_name(node).endswith('LR') or node.get('param_name') == 'lr']

"""``--optimizer``."""

from __future__ import annotations

import math
from collections.abc import Iterator

from mmengine.config import Config

from mmet.config_tree import find_parts, has_curriculum, require_import, type_name
from mmet.errors import SetupError

from .budget import world_size_of
from .lr import configured_lr, set_lr
from .preprocessing import WARNING
from .pretrained import pretrained_of

OPTIMIZERS = ('muon',)
_MUON = 'MuonAdamW'
_ADAMS = ('Adam', 'AdamW', 'NAdam', 'RAdam')  # Their LR is the size of a step, as Muon's is.
_DECOUPLED = ('AdamW', 'Lamb')
# The paper's AdamW recipe, which stands in for a config that has none.
_LR, _BATCH, _WEIGHT_DECAY = 4e-3, 4096, 0.05
# Muon takes AdamW's LR for a run of this many epochs, and more for a shorter one, by the square root.
_LONG_RUN, _MOST_FACTOR = 300, 4
_STEPS_AN_EPOCH = 300  # For a loop that counts iterations.
_FINE_TUNING_SHARE = 0.1
_SMALL_BATCH = 256  # Above it, a step's fixed cost matters little, and larger batches have not been tried.


def use_optimizer(cfg: Config, name: str, epochs: float | None = None, loads_weights: bool = False) -> Iterator[str]:
    """Replace the config's optimizer by Muon, at an LR that suits the run. Yield a sentence for each change.

    Args:
        cfg: The config, after `use_pretrained`.
        name: One of `OPTIMIZERS`.
        epochs: The run's budget, if it is not the config's.
        loads_weights: Whether the run began with a ``load_from``, which a resumed one no longer shows.
    """
    if name not in OPTIMIZERS:
        raise SetupError(f'--optimizer is one of {", ".join(OPTIMIZERS)}, not {name!r}. Set another in the config.')
    old = (cfg.get('optim_wrapper') or {}).get('optimizer')
    if not isinstance(old, dict):
        raise SetupError('--optimizer replaces optim_wrapper.optimizer, and this config has none, or several.')
    kind = type_name(old)
    if kind != _MUON:
        pretrained = loads_weights or _is_pretrained(cfg)
        lr, reason = _choose_lr(cfg, kind, epochs, pretrained)
        set_lr(cfg, lr, auto_scale=True)
        decay = old.get('weight_decay')
        if kind not in _DECOUPLED or decay is None:
            decay = 0.0 if decay == 0 else _WEIGHT_DECAY
        cfg.optim_wrapper['optimizer'] = dict(type=_MUON, lr=lr, weight_decay=decay)
        yield f'{_MUON} replaces {kind}: Muon for the hidden matrices, and AdamW for the rest.'
        yield f'The peak LR is {lr:g}, unless --lr gives another: {reason}.'
        if decay != old.get('weight_decay', decay + 1):
            yield f"The weight decay is {decay:g}. It is decoupled, so {kind}'s does not carry over."
        if pretrained:
            yield f'{WARNING}On pretrained weights, Muon was slower than AdamW in our trials, and no more accurate.'
        elif _gains_from_early_large_batch(cfg):
            cfg.train_cfg['early_large_batch'] = True
            yield 'Stages of small images take larger batches, if they are long enough (train_cfg.early_large_batch).'
    if not has_curriculum(cfg) and not find_parts(cfg.get('custom_hooks'), 'MuonHook'):
        cfg['custom_hooks'] = [*(cfg.get('custom_hooks') or ()), dict(type='MuonHook')]
    require_import(cfg)


def _choose_lr(cfg: Config, kind: str, epochs: float | None, pretrained: bool) -> tuple[float, str]:
    lr = configured_lr(cfg)
    if lr and kind in _ADAMS:
        base = f"the config's {lr:g}"
    else:
        batch = _batch_of_lr(cfg)
        lr = _rounded(_LR * math.sqrt(batch / _BATCH) * (_FINE_TUNING_SHARE if pretrained else 1))
        base = f'the {lr:g} that suits AdamW at a batch of {batch:g}'
    if pretrained:
        return lr, f'{base}, since the weights are pretrained'
    loop = cfg.get('train_cfg') or {}
    epochs = epochs or loop.get('max_epochs') or loop.get('max_iters', math.inf) / _STEPS_AN_EPOCH
    factor = _rounded(min(max(math.sqrt(_LONG_RUN / epochs), 1), _MOST_FACTOR))
    if factor == 1:
        return lr, base
    return float(f'{lr * factor:.6g}'), f'{factor:g} times {base}, for a run of this length'


def _gains_from_early_large_batch(cfg: Config) -> bool:
    loop = cfg.train_cfg
    if not has_curriculum(cfg) or loop.get('curriculum') == 'baseline' or 'early_large_batch' in loop:
        return False
    return _total_batch(cfg) <= _SMALL_BATCH


def _batch_of_lr(cfg: Config) -> float:
    """The total batch for which the config's LR is written."""
    if (cfg.get('auto_scale_lr') or {}).get('enable'):
        return cfg.auto_scale_lr['base_batch_size']
    return _total_batch(cfg)


def _total_batch(cfg: Config) -> int:
    of_a_rank = cfg.train_dataloader.get('batch_size', 1) * cfg.optim_wrapper.get('accumulative_counts', 1)
    return cfg.train_cfg.get('total_batch_size') or of_a_rank * world_size_of(cfg)


def _is_pretrained(cfg: Config) -> bool:
    backbone = cfg.model.get('backbone') or {}
    named = any(part.get('pretrained') for part in (cfg.model, backbone))
    loaders = [part for kind in ('Pretrained', 'PretrainedBackbone') for part in find_parts(cfg.model, kind)]
    return bool(named or loaders or pretrained_of(cfg))


def _rounded(value: float) -> float:
    return float(f'{value:.2g}')

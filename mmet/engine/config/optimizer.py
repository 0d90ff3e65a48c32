"""``--optimizer``."""

from __future__ import annotations

import math
import os
import statistics
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mmengine.config import Config

from mmet.config_tree import find_parts, has_curriculum, require_import, type_name
from mmet.engine.checkpoints.run_dir import RunDir
from mmet.engine.checkpoints.tested_weights import find_source
from mmet.errors import MmetError, SetupError
from mmet.weights.reading import backbone_state, find_weights, read_checkpoint

from .budget import world_size_of
from .lr import configured_lr, set_lr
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
# Muon's step does not grow with the weights. Pretrained ones take AdamW's LR at the first RMS, and in proportion up
# to the second, which is about the largest that has been tried.
_UNIT_RMS, _MOST_RMS = 0.04, 0.2
_ASSUMED_RMS = 0.02  # That of the usual initialisation of a transformer, and the low end of pretrained weights.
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
            yield 'On pretrained weights, Muon took up to twice as long as LAMB in our trials, for 0 to 3 points more.'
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
        lr = _LR * math.sqrt(batch / _BATCH)
        if pretrained:
            rms = _rms_of_first_weights(cfg)
            found = f'whose RMS is {rms:.2g}' if rms else f'that mmet did not read, at an assumed RMS of {_ASSUMED_RMS}'
            scale = min(rms or _ASSUMED_RMS, _MOST_RMS) / _UNIT_RMS
            return _rounded(lr * scale), f'it suits a batch of {batch:g} and pretrained weights {found}'
        lr = _rounded(lr)
        base = f'the {lr:g} that suits AdamW at a batch of {batch:g}'
    if pretrained:
        return lr, f'{base}, since the weights are pretrained'
    loop = cfg.get('train_cfg') or {}
    epochs = epochs or loop.get('max_epochs') or loop.get('max_iters', math.inf) / _STEPS_AN_EPOCH
    factor = _rounded(min(max(math.sqrt(_LONG_RUN / epochs), 1), _MOST_FACTOR))
    if factor == 1:
        return lr, base
    return float(f'{lr * factor:.6g}'), f'{factor:g} times {base}, for a run of this length'


def _rms_of_first_weights(cfg: Config) -> float | None:
    """The median RMS of the backbone's matrices and kernels; None if their file is unknown or unreadable."""
    for name in filter(None, _places_of_weights(cfg)):
        with suppress(MmetError):  # Whatever loads the weights reports it.
            file = find_source(name).file
            tensors = backbone_state(find_weights(read_checkpoint(file), file).state).values()
            matrices = [tensor for tensor in tensors if tensor.ndim > 1 and min(tensor.shape[:2]) > 1]
            sizes = [matrix.float().square().mean().sqrt().item() for matrix in matrices]
            if sizes := [size for size in sizes if 0 < size < math.inf]:
                return statistics.median(sizes)
    return None


def _places_of_weights(cfg: Config) -> Iterator[str | Path | None]:
    """A run that goes on may have lost its pretrained weights. Its checkpoint has weights of much the same size."""
    own = RunDir(Path(cfg.work_dir)) if cfg.get('work_dir') else None
    if own and cfg.get('resume') and not cfg.get('load_from'):
        yield own.last(lambda _: None)
    in_config = [part.get('checkpoint') for part in find_parts(cfg.model.get('backbone'), 'Pretrained')]
    yield from (path for path in (cfg.get('load_from'), *in_config) if path and os.path.isfile(path))
    if named := pretrained_of(cfg):
        yield named
        yield own.last(lambda _: None) if own else None  # For --extend.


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

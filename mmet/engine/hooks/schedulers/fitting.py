"""Fitting a config's schedulers to the length of a schedule, and finding those that do not fit."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

from mmengine.optim.scheduler.param_scheduler import INF, LinearParamScheduler

from mmet.config_tree import type_name
from mmet.errors import SetupError

from .stagewise import StagewiseCosineLR


def fit_configs(schedulers: Any, epochs: float, length: int) -> tuple[list, int]:
    """Give scheduler configs their end, for ``epochs`` epochs of ``length`` iterations.

    Returns:
        The configs, and the iterations of an epoch, which are more than ``length`` if a scheduler needs finer ones.
    """
    items = list(schedulers) if isinstance(schedulers, (list, tuple)) else [schedulers]
    items = [dict(item) if isinstance(item, dict) else item for item in items]
    configs = [item for item in items if isinstance(item, dict)]
    for config in configs:
        _set_end(config, epochs if config.get('by_epoch', True) else math.ceil(epochs * length))
    converted = [config for config in configs if config.get('convert_to_iter_based')]

    def too_short(config: dict) -> bool:
        return int(config['end'] * length) - int(config.get('begin', 0) * length) < 2

    # A warm-up of one iteration never leaves its start factor, and one of none fails: count in finer ones.
    if all(config.get('by_epoch', True) for config in configs):
        while any(map(too_short, converted)):
            length *= 2
    for config in converted:
        config['epoch_length'] = length
        if too_short(config):  # Another scheduler counts real iterations.
            config['end'] = (int(config.get('begin', 0) * length) + 2.5) / length
    return items, length


def _set_end(config: dict, limit: float) -> None:
    name, begin = type_name(config), config.get('begin', 0)
    if name == StagewiseCosineLR.__name__ and ('begin' in config or config.get('end', limit) != limit):
        raise SetupError(
            f'{name} covers the whole run: take begin and end out of it in param_scheduler. Its warm-up is '
            'warmup_passes or warmup_share, and its length is train_cfg.max_epochs.'
        )
    end = max(limit if begin < limit else begin + 2, begin + (config.get('T_max') or 0))
    if config.get('total_steps'):  # OneCycleLR raises when it is stepped past them.
        end = min(end, begin + config['total_steps'])
    if config.setdefault('end', end) <= begin:
        raise SetupError(f'{name} in param_scheduler must end after it begins, at {begin}. Raise its end.')


def check_alone(schedulers: Sequence[Any]) -> None:
    """Refuse a second LR scheduler beside `StagewiseCosineLR`, which would overwrite its work."""
    rates = [scheduler for scheduler in schedulers if getattr(scheduler, 'param_name', None) == 'lr']
    if len(rates) > 1 and any(isinstance(scheduler, StagewiseCosineLR) for scheduler in rates):
        names = ' and '.join(type(scheduler).__name__ for scheduler in rates)
        raise SetupError(
            f'param_scheduler has {names}, but StagewiseCosineLR sets the whole LR curve, warm-up included. '
            'Keep it alone, or take it out.'
        )


def find_misfits(schedulers: Sequence[Any], epochs: float, length: int) -> Iterator[str]:
    """Describe each way in which built schedulers would not do as they were meant to, with its remedy."""
    late = [s for s in schedulers if math.ceil(epochs * (1 if s.by_epoch else length)) < s.end < INF]
    if late:
        last = max(late, key=lambda s: _in_epochs(s, s.end, length))
        reach = _in_epochs(last, last.end, length)
        yield (
            f'{type(last).__name__} in param_scheduler runs to epoch {reach:.4g}, past the end of the schedule '
            f'({epochs:g} epochs of {length:,} iterations), so the run would stop short of it. {_stretch(reach)}'
        )
    for s in schedulers:
        if isinstance(s, LinearParamScheduler) and s.total_iters < 1 and s.start_factor != s.end_factor:
            remedy = 'Give it convert_to_iter_based=True' if s.by_epoch else f'Set its end to {s.begin + 2} or more'
            yield (
                f'{type(s).__name__} in param_scheduler spans a single step, so it would stay at its start_factor '
                f'for good. {remedy}.'
            )


def find_late_milestones(schedulers: Sequence[Any], epochs: float, length: int) -> Iterator[str]:
    """Describe each scheduler with a milestone that the run will not reach."""
    for s in schedulers:
        last = _in_epochs(s, s.begin + max(getattr(s, 'milestones', None) or [-s.begin]), length)
        if last > math.ceil(epochs):
            yield (
                f'{type(s).__name__} has milestones past the end of the schedule ({epochs:g} epochs), which the run '
                f'will not reach. {_stretch(last + 1)}'
            )


def _in_epochs(scheduler: Any, steps: float, length: int) -> float:
    return steps if scheduler.by_epoch else steps / length


def _stretch(epochs: float) -> str:
    return (
        'To stretch the schedulers over the budget, set default_hooks.param_scheduler.schedule_epochs to the epochs '
        f'that they were written for, {math.ceil(round(epochs, 6))} or more.'
    )

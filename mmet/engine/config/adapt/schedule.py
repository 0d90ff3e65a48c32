"""Putting the curriculum's loop in a config, and fitting all that counts epochs to its budget."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from mmengine.config import Config

from mmet.config_tree import dicts_in, type_name
from mmet.curriculum.checks import positive_number
from mmet.engine.planning.settings import BUDGET_SHARE
from mmet.errors import SetupError

LOOP = 'CurriculumTrainLoop'
_HOOK = 'CurriculumParamSchedulerHook'
_STOCK_LOOPS = ('', 'EpochBasedTrainLoop', 'IterBasedTrainLoop')
#: The arguments of the loop and of hooks that name an epoch of the run.
_EPOCH_MARKS = ('action_epoch', 'begin_epoch', 'save_begin', 'val_begin')
#: Schedulers whose curve is fixed without `end`, so that cutting it to the run changes no value.
_OPEN_ENDED = ('CosineAnnealing', 'MultiStep', 'Step', 'Exponential')


def adapt_schedule(cfg: Config, name: str, options: dict[str, Any]) -> Iterator[str]:
    """Set ``train_cfg`` and the scheduler hook. ``options`` are arguments for the new loop."""
    old = dict(cfg.train_cfg)
    if type_name(old) not in (LOOP, *_STOCK_LOOPS):
        raise SetupError(f'--curriculum would replace the loop {type_name(old)}, and lose what it does.')
    cfg['default_hooks'] = cfg.get('default_hooks') or {}
    hooks = cfg['default_hooks']
    if type_name(old) == LOOP:
        length = old['max_epochs']
        epochs = length / BUDGET_SHARE if old.get('curriculum', 'et++') == 'et++' else length
        loop = {key: value for key, value in old.items() if key not in ('share_of', 'ramp')}
        schedule_epochs = (hooks.get('param_scheduler') or {}).get('schedule_epochs') or length
    elif old.get('max_epochs'):
        length = epochs = schedule_epochs = old['max_epochs']
        loop = {key: value for key, value in old.items() if key != 'by_epoch'} | {'baseline_epochs': epochs}
        yield from _end_with_the_run(cfg, epochs)
    else:
        if not old.get('max_iters') or 'max_epochs' not in options:
            raise SetupError(
                'This config does not count epochs, so it gives the curriculum no budget. '
                'Add --cfg-options train_cfg.max_epochs=N.'
            )
        length = epochs = positive_number('max_epochs', options['max_epochs'])
        schedule_epochs = old['max_iters']
        loop = dict(val_interval=1, baseline_epochs=epochs / BUDGET_SHARE if name == 'et++' else epochs)
        yield from _count_epochs(cfg)

    budget = _tidy(epochs * BUDGET_SHARE if name == 'et++' else epochs)
    cfg['train_cfg'] = {**loop, 'type': LOOP, 'curriculum': name, 'max_epochs': budget, **options}
    budget = positive_number('max_epochs', cfg.train_cfg['max_epochs'])
    unit = 'equivalent epochs' if name == 'et++' else 'epochs'
    was = f'{length:g} epochs' if old.get('max_epochs') else f'{schedule_epochs:,} iterations'
    yield f'{LOOP} runs {name!r} up to size {options["final_size"]}, for {budget:g} {unit} in place of {was}.'

    hooks['param_scheduler'] = dict(type=_HOOK, schedule_epochs=schedule_epochs)
    yield f"{_HOOK} stretches the config's own schedulers over that budget."
    yield from _move_epoch_marks(cfg, budget / length)
    cfg.train_cfg.update(options)  # The user's own epochs do not move.


def _tidy(epochs: float) -> float:
    """Round a budget to whole epochs, unless it is so short that this would matter."""
    return round(epochs) if epochs >= 10 or abs(epochs - round(epochs)) < 1e-6 else round(epochs, 3)


def _schedulers(cfg: Config) -> list[dict[str, Any]]:
    return [node for node in dicts_in(cfg.get('param_scheduler')) if 'type' in node]


def _end_with_the_run(cfg: Config, epochs: float) -> Iterator[str]:
    """A stock loop just stops in the middle of a scheduler that is longer than it; ours would refuse."""
    for scheduler in _schedulers(cfg):
        kind, begin, end = type_name(scheduler), scheduler.get('begin', 0), scheduler.get('end', 0)
        if scheduler.get('by_epoch', True) and begin < epochs < end and kind.startswith(_OPEN_ENDED):
            if kind.startswith('CosineAnnealing') and not scheduler.get('T_max'):
                scheduler['T_max'] = end - begin
            scheduler['end'] = epochs
            yield f'{kind} ends at epoch {epochs:g}, where the run left it, in place of {end:g}.'


def _count_epochs(cfg: Config) -> Iterator[str]:
    """Adapt an iteration-based config. Each of its iterations becomes one epoch of the schedule."""
    for scheduler in _schedulers(cfg):
        if scheduler.get('by_epoch', True):
            raise SetupError(
                f'{type_name(scheduler)} counts epochs and the loop counts iterations, so --curriculum '
                'cannot tell what share of the run it covers. Write both in one unit.'
            )
        scheduler['by_epoch'] = True
    checkpoint = cfg['default_hooks'].get('checkpoint')
    if checkpoint and not checkpoint.get('by_epoch', True):
        checkpoint.update(by_epoch=True, interval=1, save_begin=0)
    if cfg.get('log_processor'):
        cfg['log_processor']['by_epoch'] = True
    yield 'Validation, checkpoints and logs go by epoch in place of by iteration.'


def _move_epoch_marks(cfg: Config, factor: float) -> Iterator[str]:
    if intervals := cfg.train_cfg.get('dynamic_intervals'):
        cfg.train_cfg['dynamic_intervals'] = [(max(round(at * factor), 1), every) for at, every in intervals]
    for hook in [cfg.train_cfg, *cfg['default_hooks'].values(), *(cfg.get('custom_hooks') or ())]:
        if not hook or not hook.get('by_epoch', True):
            continue
        for node in dicts_in(hook):
            for key in _EPOCH_MARKS:
                if (old := node.get(key)) and (new := max(round(old * factor), 1)) != old:
                    node[key] = new
                    yield f'{type_name(hook)}: {key} moves from {old} to {new}, the same share of the run.'

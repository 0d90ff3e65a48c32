"""Putting the curriculum's loop in a config, and fitting all that counts epochs to its budget."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from mmengine.config import Config

from mmet.config_tree import LOOP, dicts_in, find_parts, type_name
from mmet.curriculum import make_curriculum
from mmet.curriculum.checks import positive_number
from mmet.engine.planning.settings import BUDGET_SHARE
from mmet.errors import SetupError

_HOOK = 'CurriculumParamSchedulerHook'
_HOOK_KEYS = ('schedule_epochs', 'schedule_iters', 'iters_per_step', 'strict', 'priority')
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
    old_hook = hooks.get('param_scheduler') or {}
    given = {key: old_hook[key] for key in _HOOK_KEYS if old_hook.get(key) is not None}
    own_length = given.get('schedule_epochs') or given.get('schedule_iters')
    if type_name(old) == LOOP:
        length = old['max_epochs']
        in_passes = old.get('curriculum') in ('et', 'baseline') or old.get('share_of') == 'passes'
        epochs = length if in_passes else length / BUDGET_SHARE
        loop = {key: value for key, value in old.items() if key not in ('share_of', 'ramp')}
        hook = {} if own_length else dict(schedule_epochs=length)
    elif old.get('max_epochs'):
        length = epochs = old['max_epochs']
        loop = {key: value for key, value in old.items() if key != 'by_epoch'} | {'baseline_epochs': epochs}
        hook = {} if own_length else dict(schedule_epochs=epochs)
        if not own_length:
            yield from _end_with_the_run(cfg, epochs)
        hook |= _as_under_a_stock_loop(cfg, given.get('schedule_epochs') or epochs)
    else:
        if not old.get('max_iters') or 'max_epochs' not in options:
            raise SetupError(
                'This config does not count epochs, so it gives the curriculum no budget. '
                'Add --cfg-options train_cfg.max_epochs=N.'
            )
        length = epochs = positive_number('max_epochs', options['max_epochs'])
        hook = {} if own_length else _count_iterations(cfg, old['max_iters'])
        hook |= _as_under_a_stock_loop(cfg, hook.get('schedule_epochs', 0))
        loop = dict(val_interval=1, baseline_epochs=epochs / BUDGET_SHARE if name == 'et++' else epochs)
        yield from _count_epochs(cfg)

    budget = _tidy(epochs * BUDGET_SHARE if name == 'et++' else epochs)
    cfg['train_cfg'] = {**loop, 'type': LOOP, 'curriculum': name, 'max_epochs': budget, **options}
    budget = positive_number('max_epochs', cfg.train_cfg['max_epochs'])
    unit = 'equivalent epochs' if name == 'et++' else 'epochs'
    was = f'{length:g} epochs' if old.get('max_epochs') else f'{old["max_iters"]:,} iterations'
    yield f'{LOOP} runs {name!r} up to size {options["final_size"]}, for {budget:g} {unit} in place of {was}.'

    hooks['param_scheduler'] = {'type': _HOOK, **hook, **given}
    yield f"{_HOOK} stretches the config's own schedulers over that budget."
    yield from _fit_replay(cfg, name)
    yield from move_epoch_marks(cfg, budget / length)
    cfg.train_cfg.update(options)  # The user's own epochs do not move.


def _tidy(epochs: float) -> float:
    """Round a budget to whole epochs, unless it is so short that this would matter."""
    return round(epochs) if epochs >= 10 or abs(epochs - round(epochs)) < 1e-6 else round(epochs, 3)


def _schedulers(cfg: Config) -> list[dict[str, Any]]:
    return [node for node in dicts_in(cfg.get('param_scheduler')) if 'type' in node]


def _end_with_the_run(cfg: Config, epochs: float) -> Iterator[str]:
    """A stock loop just stops in the middle of a scheduler that is longer than it, and needs no warning of it."""
    for scheduler in _schedulers(cfg):
        kind, begin, end = type_name(scheduler), scheduler.get('begin', 0), scheduler.get('end', 0)
        if scheduler.get('by_epoch', True) and begin < epochs < end and kind.startswith(_OPEN_ENDED):
            if kind.startswith('CosineAnnealing') and not scheduler.get('T_max'):
                scheduler['T_max'] = end - begin
            scheduler['end'] = epochs
            yield f'{kind} ends at epoch {epochs:g}, where the run left it, in place of {end:g}.'


def _as_under_a_stock_loop(cfg: Config, epochs: float) -> dict[str, Any]:
    """What the hook needs in order to take any scheduler that a stock run of ``epochs`` (0 if unknown) takes."""
    schedulers, options = _schedulers(cfg), dict[str, Any]()
    if not all(_surely_fits(scheduler, epochs) for scheduler in schedulers):
        options['strict'] = False
    counts = (cfg.get('optim_wrapper') or {}).get('accumulative_counts', 1)
    if counts > 1 and not (epochs and all(scheduler.get('by_epoch', True) for scheduler in schedulers)):
        options['iters_per_step'] = counts
    return options


def _surely_fits(scheduler: dict[str, Any], epochs: float) -> bool:
    """For one that counts iterations, only the dataset can tell."""
    begin = scheduler.get('begin', 0)
    end = scheduler.get('end', max(epochs, begin + (scheduler.get('T_max') or 0)))
    single_step = end - begin < 2 and not scheduler.get('convert_to_iter_based')
    return scheduler.get('by_epoch', True) and begin < end <= epochs and not single_step


def _count_iterations(cfg: Config, iterations: int) -> dict[str, Any]:
    """The hook's length for an iteration-based config. Where it can, an iteration becomes an epoch of the schedule."""
    schedulers = _schedulers(cfg)
    if any(s.get('by_epoch', True) or not _surely_fits({**s, 'by_epoch': True}, iterations) for s in schedulers):
        return dict(schedule_iters=iterations)
    for scheduler in schedulers:
        scheduler['by_epoch'] = True
    return dict(schedule_epochs=iterations)


def _count_epochs(cfg: Config) -> Iterator[str]:
    """Make the hooks of an iteration-based config go by epoch."""
    checkpoint = cfg['default_hooks'].get('checkpoint')
    if checkpoint and not checkpoint.get('by_epoch', True):
        checkpoint.update(by_epoch=True, interval=1, save_begin=0)
    if cfg.get('log_processor'):
        cfg['log_processor']['by_epoch'] = True
    yield 'Validation, checkpoints and logs go by epoch in place of by iteration.'


def _fit_replay(cfg: Config, name: str) -> Iterator[str]:
    """A count for each of the old stages becomes one for each of the new: the first ones, and the last."""
    stages = len(make_curriculum(name).stages)
    for replay in find_parts(cfg.get('train_dataloader'), 'ReplayBufferDataset'):
        counts = replay.get('n_buffer')
        if isinstance(counts, (list, tuple)) and len(counts) > stages:
            replay['n_buffer'] = [*counts[: stages - 1], counts[-1]]
            yield f'n_buffer becomes {replay["n_buffer"]}, for the stages of {name!r}.'


def move_epoch_marks(cfg: Config, factor: float) -> Iterator[str]:
    """Multiply each epoch that the loop or a hook names by ``factor``, and say which moved."""
    if intervals := cfg.train_cfg.get('dynamic_intervals'):
        cfg.train_cfg['dynamic_intervals'] = [(max(round(at * factor), 1), every) for at, every in intervals]
    for hook in [cfg.train_cfg, *cfg['default_hooks'].values(), *(cfg.get('custom_hooks') or ())]:
        if not hook or not hook.get('by_epoch', True):
            continue
        switches = type_name(hook) == 'SwitchRecipeHook'
        ordered = sorted(hook['schedule'], key=lambda recipe: recipe['action_epoch']) if switches else []
        for node in dicts_in(hook):
            for key in _EPOCH_MARKS:
                if (old := node.get(key)) and (new := max(round(old * factor), 1)) != old:
                    node[key] = new
                    yield f'{type_name(hook)}: {key} moves from {old} to {new}, the same share of the run.'
        if switches:  # It refuses two recipes for one epoch.
            recipes: dict[int, dict[str, Any]] = {}
            for recipe in ordered:
                recipes.setdefault(recipe['action_epoch'], {}).update(recipe)
            hook['schedule'] = list(recipes.values())

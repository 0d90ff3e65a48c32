"""Reading a config's stock LR schedule at the share of the budget spent."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from mmengine.hooks import ParamSchedulerHook
from mmengine.optim.scheduler.param_scheduler import INF, LinearParamScheduler
from mmengine.registry import HOOKS

from mmet.curriculum import Plan
from mmet.errors import SetupError

# The key of a parameter group that keeps its LR from before the early-large-batch scale.
_UNSCALED = 'unscaled_lr'


@HOOKS.register_module()
class CurriculumParamSchedulerHook(ParamSchedulerHook):
    """Steps the config's own schedulers by progress, and applies the early-large-batch LR scale.

    The schedulers see the iterations and epochs of a stock run of ``schedule_epochs`` at the final batch. When
    a share of the budget is spent, they have seen that share of that run. Under a stock loop this is the stock
    hook.

    Args:
        schedule_epochs: The length that the schedulers were written for. Default: the loop's ``max_epochs``.
    """

    def __init__(self, schedule_epochs: float | None = None) -> None:
        if schedule_epochs is not None and not (isinstance(schedule_epochs, (int, float)) and schedule_epochs > 0):
            raise SetupError(f'schedule_epochs must be a number above 0, not {schedule_epochs!r}.')
        self.schedule_epochs = schedule_epochs
        self._loop: Any = None
        self._epochs = 0.0
        self._epoch_length = 1
        self._ticks = 0

    def attach(self, loop: Any) -> None:
        """Follow ``loop``, and fit the schedulers' configs to it before the Runner builds them."""
        runner, self._loop = loop.runner, loop
        self._epochs, self._epoch_length = self.schedule_epochs or loop.plan.budget, loop.plan.steps_per_pass
        if runner.param_schedulers is not None:
            runner.param_schedulers, self._epoch_length = fit_schedulers(
                runner.param_schedulers, loop.plan, self._epochs
            )

    def state_dict(self) -> dict[str, Any]:
        """How far the schedulers have been stepped, and in what unit."""
        return dict(ticks=self._ticks, epoch_length=self._epoch_length, epochs=self._epochs)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from `state_dict`. The Runner restores the schedulers themselves."""
        self._ticks, self._epoch_length, self._epochs = state['ticks'], state['epoch_length'], state['epochs']

    def before_train(self, runner: Any) -> None:
        if self._loop is None:
            return
        for scheduler in runner.param_schedulers or []:
            _check_built(scheduler, self._epochs, self._epoch_length, runner.logger)
        self.advance(runner, runner.iter)

    def after_train_iter(self, runner: Any, batch_idx: int, data_batch: Any = None, outputs: Any = None) -> None:
        if self._loop is None:
            super().after_train_iter(runner, batch_idx, data_batch, outputs)
        else:
            self.advance(runner, runner.iter + 1)

    def after_train_epoch(self, runner: Any) -> None:
        if self._loop is None:
            super().after_train_epoch(runner)

    def after_val_epoch(self, runner: Any, metrics: Any = None) -> None:
        with self._unscaled(runner, runner.iter) if self._loop else nullcontext():
            super().after_val_epoch(runner, metrics)

    def advance(self, runner: Any, steps: int) -> None:
        """Set the LR for the step that follows ``steps`` earlier ones."""
        target = math.floor(round(self._loop.plan.progress(steps) * self._epochs * self._epoch_length, 6))
        with self._unscaled(runner, steps):
            while self._ticks < target:
                self._ticks += 1
                super().after_train_iter(runner, 0)
                if self._ticks % self._epoch_length == 0:
                    super().after_train_epoch(runner)

    @contextmanager
    def _unscaled(self, runner: Any, steps: int) -> Iterator[None]:
        """Take the scale off, since schedulers are recursive in the LR; then put on that of the next step."""
        groups, plan = runner.optim_wrapper.param_groups, self._loop.plan
        for group in groups:
            group['lr'] = group.pop(_UNSCALED, group['lr'])
        yield
        scale = plan.step(min(steps, plan.steps - 1)).lr_scale
        if scale != 1:
            for group in groups:
                group[_UNSCALED], group['lr'] = group['lr'], group['lr'] * scale


def fit_schedulers(schedulers: Any, plan: Plan, epochs: float) -> tuple[list, int]:
    """Give scheduler configs their end and epoch length for a schedule of ``epochs``; return that length too."""
    items = list(schedulers) if isinstance(schedulers, (list, tuple)) else [schedulers]
    items = [dict(item) if isinstance(item, dict) else item for item in items]
    configs = [item for item in items if isinstance(item, dict)]
    length = plan.steps_per_pass
    for config in configs:
        limit = epochs if config.get('by_epoch', True) else math.ceil(epochs * length)
        begin = config.get('begin', 0)
        end = config.get('end', max(limit, begin + (config.get('T_max') or 0)))
        if end > limit + 1e-9 or begin >= limit:
            raise _too_long(config.get('type'), max(begin, end), config.get('by_epoch', True), epochs)
        if begin >= end:
            raise SetupError(f'{config.get("type")} in param_scheduler must end after it begins, at {begin}.')
        config['end'] = end
    converted = [config for config in configs if config.get('convert_to_iter_based')]
    # A warm-up of one iteration never leaves its start factor, and one of none fails: count in finer ones.
    if all(config.get('by_epoch', True) for config in configs):
        while any(int(c['end'] * length) - int(c.get('begin', 0) * length) < 2 for c in converted):
            length *= 2
    for config in converted:
        config['epoch_length'] = length
    return items, length


def _check_built(scheduler: Any, epochs: float, epoch_length: int, logger: Any) -> None:
    name = type(scheduler).__name__
    limit = math.ceil(epochs if scheduler.by_epoch else epochs * epoch_length)
    if limit < scheduler.end < INF:
        raise _too_long(name, scheduler.end, scheduler.by_epoch, epochs)
    linear = isinstance(scheduler, LinearParamScheduler)
    if linear and scheduler.total_iters < 1 and scheduler.start_factor != scheduler.end_factor:
        raise SetupError(
            f'{name} in param_scheduler spans a single step, so it would stay at its start_factor for good. '
            'Make it longer, or give it in epochs with convert_to_iter_based=True.'
        )
    if max(getattr(scheduler, 'milestones', None) or [0]) > limit:
        logger.warning(
            f'{name} has milestones past the end of the schedule ({epochs:g} epochs), which the run will not '
            'reach. To stretch them over the budget, set schedule_epochs on CurriculumParamSchedulerHook.'
        )


def _too_long(name: Any, end: float, by_epoch: bool, epochs: float) -> SetupError:
    return SetupError(
        f'{name} in param_scheduler runs to {"epoch" if by_epoch else "iteration"} {end:g}, past the end of the '
        f'schedule ({epochs:g} epochs). Set default_hooks.param_scheduler.schedule_epochs to the epochs that '
        'the schedulers were written for; they are then stretched over the budget.'
    )

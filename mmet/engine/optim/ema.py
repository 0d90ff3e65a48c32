"""The EMA hook that takes the place of a stock one."""

from __future__ import annotations

import copy
from typing import Any

from mmengine.hooks import EMAHook
from mmengine.runner import BaseLoop, Runner
from mmpretrain.engine.hooks import EMAHook as PretrainEMAHook

from mmet.compat.classes import recast
from mmet.errors import CheckpointError

from .averaging import Averager


class LeanEMAHook(EMAHook):
    """`EMAHook`, with the same arguments and checkpoints, that updates all tensors at once and never waits.

    Only resuming takes over a checkpoint's average and its count of steps. After ``load_from``, the model
    starts from the checkpoint's ``state_dict``, as it does with no EMA, and the average starts from the model.
    """

    # Whether the average has yet to be started from the model. It is copied before the model has its weights.
    _unstarted = False
    _averager: Averager | None = None

    def before_run(self, runner: Runner) -> None:
        super().before_run(runner)
        self._unstarted, self._averager = _trains(runner), None

    def before_train(self, runner: Runner) -> None:
        unit, begin, end = (
            ('epoch', self.begin_epoch, runner.max_epochs)
            if self.enabled_by_epoch
            else ('iter', self.begin_iter, runner.max_iters)
        )
        if begin > end:
            runner.logger.warning(
                f"The EMA would begin at {unit} {begin}, after the run's end at {end}, so its weights will be the "
                f"trained ones. Lower the EMAHook's begin_{unit}."
            )
        self._start()

    def after_train_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None, outputs: Any = None) -> None:
        if self._ema_started(runner):
            self._start().update()
        else:
            self._start().copy()

    def after_load_checkpoint(self, runner: Runner, checkpoint: dict) -> None:
        if runner._resume and 'ema_state_dict' in checkpoint:
            self._resume(checkpoint)
        elif _trains(runner):
            if runner._resume:
                runner.logger.warning('The checkpoint has no EMA weights: the average starts from its weights.')
            if self.strict_load:
                self._check_names(checkpoint.get('state_dict', checkpoint))
            self._unstarted = True
        else:
            super().after_load_checkpoint(runner, checkpoint)

    def _swap_ema_parameters(self) -> None:
        self._start()
        super()._swap_ema_parameters()

    def _start(self) -> Averager:
        if self._averager is None:
            self._averager = Averager(self.ema_model, self.src_model)
        if self._unstarted:
            self._averager.copy()
            self.ema_model.steps.zero_()
            self._unstarted = False
        return self._averager

    def _resume(self, checkpoint: dict) -> None:
        self._swap_ema_state_dict(checkpoint)
        try:
            self.ema_model.load_state_dict(checkpoint['ema_state_dict'], strict=self.strict_load)
        except RuntimeError as error:
            raise CheckpointError(
                f"Cannot resume: the checkpoint's EMA weights do not fit this model. {_first_fault(error)} To start "
                'a new run from the weights that fit, use load_from without resume.'
            ) from None
        self._unstarted = False

    def _check_names(self, weights: dict) -> None:
        """Do what ``strict_load`` asks. A tensor of another shape, such as a new head, still starts afresh."""
        own = self.ema_model.module.state_dict()
        trial = copy.copy(weights)
        trial.clear()  # It keeps the versions of the modules.
        for key, value in weights.items():
            name = key.removeprefix('module.')
            trial[name] = own.get(name, value)
        try:
            self.ema_model.module.load_state_dict(trial)
        except RuntimeError as error:
            raise CheckpointError(
                f"The EMAHook has strict_load=True, and the checkpoint's tensors are not the model's. "
                f'{_first_fault(error)} To load those that are, set strict_load=False.'
            ) from None


class LeanPretrainEMAHook(LeanEMAHook, PretrainEMAHook):
    """`LeanEMAHook` with the further arguments of MMPretrain's hook."""


def install_ema(runner: Runner) -> None:
    """Turn each `EMAHook` of the runner into ours. A user's subclass keeps the methods that it overrides."""
    for hook in runner.hooks:
        if isinstance(hook, EMAHook) and not isinstance(hook, LeanEMAHook):
            kind, ours = type(hook), LeanPretrainEMAHook if isinstance(hook, PretrainEMAHook) else LeanEMAHook
            recast(hook, ours if kind in (EMAHook, PretrainEMAHook) else type(kind.__name__, (kind, ours), {}))


def _trains(runner: Runner) -> bool:
    return isinstance(runner._train_loop, BaseLoop)


def _first_fault(error: RuntimeError) -> str:
    """The first of the faults that ``load_state_dict`` lists, cut short if it names many tensors."""
    lines = str(error).splitlines()
    fault = lines[min(1, len(lines) - 1)].strip()
    return fault if len(fault) <= 240 else f'{fault[:240]}...'

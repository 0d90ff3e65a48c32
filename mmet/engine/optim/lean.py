"""Making a config's optimizer cheap to step, without changing what it computes or what a checkpoint holds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from mmengine.hooks import Hook
from mmengine.runner import Priority, Runner
from mmpretrain.engine.optimizers import Lamb
from torch import nn

from mmet.engine.model_parts import unwrap

from .fused import Fused, can_fuse
from .groups import MergedGroups, can_merge
from .lamb import MultiTensorLamb
from .muon import MuonAdamW


class LeanOptimizer:
    """Merges the groups of a built optimizer, and gives it fused or multi-tensor kernels, where that is safe.

    Args:
        model: The model whose parameters it holds, on its final device, and in its DDP wrapper if it has one.
        optim: The optimizer's wrapper, which is changed in place.
        schedulers: All that have been built on it.
    """

    def __init__(self, model: nn.Module, optim: Any, schedulers: Sequence[Any] = ()) -> None:
        optimizer = optim.optimizer
        if isinstance(optimizer, MuonAdamW):
            optimizer.follow(model)
        model = unwrap(model)
        self._groups = MergedGroups(model, optimizer, schedulers) if can_merge(optimizer, schedulers) else None
        self._fused = Fused(optimizer) if can_fuse(model, optimizer) else None
        if type(optimizer) is Lamb:
            MultiTensorLamb.adopt(optimizer)

    def undo(self) -> None:
        """Make the optimizer and the schedulers fit to load a checkpoint."""
        for change in (self._fused, self._groups):
            if change is not None:
                change.undo()

    def restore_saved(self, checkpoint: dict) -> None:
        """Rewrite a checkpoint that is about to be saved as the stock optimizer and schedulers would have it."""
        if self._groups is not None:
            self._groups.split_saved(checkpoint)
        if self._fused is not None:
            self._fused.clear_saved(checkpoint)


class LeanOptimizerHook(Hook):
    """Applies `LeanOptimizer` once the Runner has built the optimizer and resumed it.

    So checkpoints are loaded and saved with the groups that the config's constructor makes.
    """

    # Users' hooks see those groups in `before_train`; the scheduler hook sees the merged ones.
    priority: Any = Priority.LOW.value - 1

    def __init__(self) -> None:
        self._lean: LeanOptimizer | None = None

    def before_train(self, runner: Runner) -> None:
        if self._lean is None:
            self._lean = LeanOptimizer(runner.model, runner.optim_wrapper, runner.param_schedulers or ())

    def before_save_checkpoint(self, runner: Runner, checkpoint: dict) -> None:
        if self._lean is not None:
            self._lean.restore_saved(checkpoint)

    def after_load_checkpoint(self, runner: Runner, checkpoint: dict) -> None:
        if self._lean is not None and 'optimizer' in checkpoint:
            self._lean.undo()
            self._lean = None

"""Batch norm that keeps its pretrained statistics."""

from __future__ import annotations

from typing import Any

from mmengine.hooks import Hook
from mmengine.registry import HOOKS
from mmengine.runner import Runner
from torch.nn.modules.batchnorm import _BatchNorm

from mmet.engine.model_parts import unwrap


@HOOKS.register_module()
class FrozenBatchNormHook(Hook):
    """Has the backbone's batch norm use its running statistics in training too. Its scales and shifts still learn.

    The statistics of other images change every feature at once, and so spoil a head that was solved without them.
    """

    def before_train(self, runner: Runner) -> None:
        model = unwrap(runner.model)
        self._layers = [layer for layer in getattr(model, 'backbone', model).modules() if isinstance(layer, _BatchNorm)]

    def before_train_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None) -> None:
        for layer in self._layers:  # The loop, or any hook that validates, may have called `train` since the last step.
            layer.training = False

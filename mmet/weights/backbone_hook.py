"""Starting a run from the backbone of any checkpoint, whatever the model's class."""

from __future__ import annotations

import os
from typing import Any

from mmengine.hooks import Hook
from mmengine.model import is_model_wrapper
from mmengine.registry import HOOKS
from mmengine.runner import Runner
from torch import nn

from mmet.errors import SetupError

from .pretrained import load_backbone
from .sources import fetch


@HOOKS.register_module()
class PretrainedBackboneHook(Hook):
    """Load the backbone before the first step, as `PretrainedBackbone` does, and leave the head new.

    It asks nothing of the backbone's class. A run that resumes, or that has a ``load_from``, does not open the file.

    Args:
        checkpoint: A file, a hub name or folder, or a URL.
        ema: Take the EMA weights where the file has them.
    """

    priority = 'HIGHEST'  # No other hook is to see the backbone without its weights.

    def __init__(self, checkpoint: str | os.PathLike, ema: bool = True) -> None:
        self.checkpoint = checkpoint
        self.ema = ema
        self._is_due = True

    def before_run(self, runner: Runner) -> None:
        if (backbone := _parts(runner)[1]) is not None:  # A model may be wrapped for testing.
            backbone._is_init = True  # Some would announce that they start from scratch.

    def after_load_checkpoint(self, runner: Runner, checkpoint: dict) -> None:
        self._is_due = False

    def before_train(self, runner: Runner) -> None:
        if not self._is_due or runner.iter:
            return
        model, backbone = _parts(runner)
        if backbone is None:
            raise SetupError(f'{type(model).__name__} has no backbone to load. For a whole model, use load_from.')
        load_backbone(backbone, fetch(self.checkpoint), self.ema, _inner_head(model, backbone))


def _parts(runner: Runner) -> tuple[Any, Any]:
    """The model and its backbone. A `TimmClassifier` is one network, head and all."""
    model = runner.model.module if is_model_wrapper(runner.model) else runner.model
    return model, getattr(model, 'backbone', getattr(model, 'model', None))


def _inner_head(model: Any, backbone: Any) -> tuple[str, ...]:
    """The prefixes of the layers that give the classes, where these are inside the backbone or would be."""
    if len(list(model.parameters())) > len(list(backbone.parameters())):
        return ()
    layers = [f'{name}.' for name, layer in backbone.named_modules() if isinstance(layer, nn.Linear)]
    return tuple(layers[-1:]) if getattr(backbone, 'num_classes', 0) > 0 else ()

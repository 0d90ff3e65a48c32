"""Starting a run from the backbone of any checkpoint, whatever the model's class."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

from mmengine.hooks import Hook
from mmengine.model import is_model_wrapper
from mmengine.registry import HOOKS
from mmengine.runner import Runner
from torch import nn

from mmet.errors import SetupError

from .converting import from_authors_layout
from .families import authors_family_of, family_of
from .pretrained import load_backbone
from .reading import State, backbone_state, find_weights, read_checkpoint
from .renaming import add_prefix

_TIMM = 'timm_model.'


@HOOKS.register_module()
class PretrainedBackboneHook(Hook):
    """Load the backbone before the first step, as `PretrainedBackbone` does, and leave the head new.

    It asks nothing of the backbone's class, and also takes the authors' and timm's key layouts. A run that
    resumes, or that has a ``load_from``, does not open the file.

    Args:
        checkpoint: The file.
        ema: Take the EMA weights where the file has them.
    """

    priority = 'VERY_HIGH'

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
        weights = find_weights(read_checkpoint(self.checkpoint), self.checkpoint, self.ema)
        state = _in_own_names(weights.state, backbone)
        load_backbone(backbone, replace(weights, state=state), self.checkpoint, _inner_head(model, backbone))


def _parts(runner: Runner) -> tuple[Any, Any]:
    """The model and its backbone. A `TimmClassifier` is one network, head and all."""
    model = runner.model.module if is_model_wrapper(runner.model) else runner.model
    return model, getattr(model, 'backbone', getattr(model, 'model', None))


def _in_own_names(state: State, backbone: nn.Module) -> State:
    own, inner = backbone.state_dict(), backbone_state(state)
    if hasattr(backbone, 'timm_model') or hasattr(backbone, 'get_classifier'):
        inner = {key.removeprefix(_TIMM): tensor for key, tensor in inner.items()}
        return add_prefix(inner, _TIMM) if hasattr(backbone, 'timm_model') else inner
    family = authors_family_of(state)
    if family is None or family_of(state) or family.authors_key in own:
        return inner
    return backbone_state(from_authors_layout(state, family, add_prefix(own, 'backbone.')))


def _inner_head(model: Any, backbone: Any) -> tuple[str, ...]:
    """The prefixes of the layers that give the classes, where these are inside the backbone or would be."""
    if hasattr(backbone, 'timm_model') or hasattr(backbone, 'get_classifier'):
        names = getattr(getattr(backbone, 'timm_model', backbone), 'pretrained_cfg', {}).get('classifier') or ()
        prefix = _TIMM if hasattr(backbone, 'timm_model') else ''
        return tuple(f'{prefix}{name}.' for name in ([names] if isinstance(names, str) else names))
    if len(list(model.parameters())) > len(list(backbone.parameters())):
        return ()
    layers = [f'{name}.' for name, layer in backbone.named_modules() if isinstance(layer, nn.Linear)]
    return tuple(layers[-1:]) if getattr(backbone, 'num_classes', 0) > 0 else ()

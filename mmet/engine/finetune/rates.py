"""Learning rates by depth, for any backbone."""

from __future__ import annotations

from typing import Any

from mmengine.optim import DefaultOptimWrapperConstructor
from mmengine.registry import OPTIM_WRAPPER_CONSTRUCTORS
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

_LEVELS = 12  # Few, so that the optimizer's groups merge.


@OPTIM_WRAPPER_CONSTRUCTORS.register_module()
class FineTuningOptimWrapperConstructor(DefaultOptimWrapperConstructor):
    """The default constructor, with an LR that falls from the head to the stem, and that suits the kind of backbone.

    Depth is the order in which the backbone registers its parameters, so it needs to know no architecture.

    Args:
        optim_wrapper_cfg: As for the default constructor.
        paramwise_cfg: Likewise.
    """

    def add_params(self, params: list[dict], module: nn.Module, prefix: str = '', **kwargs: Any) -> None:
        super().add_params(params, module, prefix, **kwargs)
        if prefix:
            return
        backbone = getattr(module, 'backbone', module)
        depths = {parameter: place for place, parameter in enumerate(backbone.parameters())}
        stem = self.paramwise_cfg.get('stem_lr_mult', 1.0)
        has_batch_norm = any(isinstance(layer, _BatchNorm) for layer in backbone.modules())
        top = 1.0 if has_batch_norm else self.paramwise_cfg.get('no_batch_norm_lr_mult', 1.0)
        for group in params:
            if (place := depths.get(group['params'][0])) is not None:
                level = place * _LEVELS // len(depths)
                group['lr'] = group.get('lr', self.base_lr) * top * stem ** (1 - level / (_LEVELS - 1))
            else:
                group['lr'] = group.get('lr', self.base_lr) * top

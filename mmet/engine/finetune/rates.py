"""Learning rates by depth, for any backbone."""

from __future__ import annotations

from typing import Any

from mmengine.optim import DefaultOptimWrapperConstructor
from mmengine.registry import OPTIM_WRAPPER_CONSTRUCTORS
from torch import nn

from mmet.errors import SetupError

_LEVELS = 12  # Few, so that the optimizer's groups merge.


@OPTIM_WRAPPER_CONSTRUCTORS.register_module()
class FineTuningOptimWrapperConstructor(DefaultOptimWrapperConstructor):
    """The default constructor, with an LR that falls geometrically from the backbone's last layers to its first.

    Depth is the order in which the backbone registers its parameters, so it needs to know no architecture.

    Args:
        optim_wrapper_cfg: As for the default constructor.
        paramwise_cfg: Likewise, with ``stem_lr_mult``: the first layers' share of the LR.
    """

    def add_params(self, params: list[dict], module: nn.Module, prefix: str = '', **kwargs: Any) -> None:
        super().add_params(params, module, prefix, **kwargs)
        if prefix:  # It calls itself for each child.
            return
        stem = self.paramwise_cfg.get('stem_lr_mult')
        if not (isinstance(stem, (int, float)) and stem >= 0 and self.base_lr):
            raise SetupError(f'{type(self).__name__} needs an LR, and a stem_lr_mult from 0 up in its paramwise_cfg.')
        places = {parameter: place for place, parameter in enumerate(getattr(module, 'backbone', module).parameters())}
        for group in params:
            if (place := places.get(group['params'][0])) is not None:
                level = place * _LEVELS // len(places)
                group['lr'] = group.get('lr', self.base_lr) * stem ** (1 - level / (_LEVELS - 1))

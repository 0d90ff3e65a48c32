"""Letting one ``init_cfg`` type have the last word on a module's weights."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from mmengine.model import BaseModule, initialize


def replace_init_weights(initializer: type) -> None:
    """Make a module whose ``init_cfg`` names ``initializer`` run that alone, for its ``init_weights``.

    mmengine and the toolboxes give that rank to the name ``'Pretrained'`` only. After any other initializer,
    sub-modules draw their weights again, MMPretrain's ViT redraws its position embedding and its ResNet
    zeroes each block's last norm. mmdet's and mmseg's Swin never call it. Modules with another ``init_cfg``
    are left as they are.

    Remove when an initializer can declare that it loads weights, and backbones honour that.
    """
    BaseModule.init_cfg = _InitCfgWatcher(initializer)


class _InitCfgWatcher:
    """Sees each assignment to ``init_cfg``. Otherwise it is a plain attribute of the instance."""

    def __init__(self, initializer: type) -> None:
        self.names = (initializer, initializer.__name__)

    def __get__(self, module: BaseModule | None, owner: type | None = None) -> Any:
        if module is None or 'init_cfg' not in vars(module):
            raise AttributeError('init_cfg')
        return vars(module)['init_cfg']

    def __delete__(self, module: BaseModule) -> None:
        self.__get__(module)
        self.__set__(module, None)
        del vars(module)['init_cfg']

    def __set__(self, module: BaseModule, init_cfg: Any) -> None:
        attributes = vars(module)
        attributes['init_cfg'] = init_cfg
        entries = init_cfg if isinstance(init_cfg, (list, tuple)) else [init_cfg]
        ours = [entry for entry in entries if isinstance(entry, Mapping) and entry.get('type') in self.names]
        if ours:
            attributes['init_weights'] = partial(_initialize_once, module, ours)
        elif getattr(attributes.get('init_weights'), 'func', None) is _initialize_once:
            del attributes['init_weights']


def _initialize_once(module: BaseModule, init_cfg: list) -> None:
    if not module._is_init:
        initialize(module, init_cfg)
        module._is_init = True

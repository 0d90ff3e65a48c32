"""Importing MMPretrain's models beside a Transformers that its multimodal models do not know.

MMPretrain 1.2 imports those wherever Transformers and pycocotools are installed, and with Transformers 5 that takes
all of ``mmpretrain.models`` down. Remove when MMPretrain survives their failure.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Iterable
from functools import partial
from typing import Any
from unittest import mock

from mmengine.registry import Registry

_MODELS = 'mmpretrain.models'


def import_stock_models() -> None:
    """Import ``mmpretrain.models``: whole where that works, and else as if Transformers were not installed."""
    from mmpretrain.utils import dependency

    try:
        importlib.import_module(_MODELS)
    except Exception as error:
        if not getattr(dependency, 'WITH_MULTIMODAL', False):
            raise
        stand_ins = partial(_register_stand_ins, reason=f'{type(error).__name__}: {error}')
        with mock.patch.multiple(dependency, WITH_MULTIMODAL=False, register_multimodal_placeholder=stand_ins):
            importlib.import_module(_MODELS)
        # A module that the failed import had finished is not imported again, so its new package has yet to get it.
        for name in [name for name in sys.modules if name.startswith(f'{_MODELS}.')]:
            package, _, child = name.rpartition('.')
            if package in sys.modules:
                vars(sys.modules[package]).setdefault(child, sys.modules[name])


def _register_stand_ins(names: Iterable[str], registry: Registry, reason: str) -> None:
    def refuse(*args: Any, **kwargs: Any) -> None:
        raise ImportError(
            f"MMPretrain's multimodal models cannot be imported with the installed Transformers ({reason}). "
            'They need a release of Transformers from their own time, such as 4.28.'
        )

    registry.register_module(list(names), force=True, module=refuse)  # Some got as far as registering.

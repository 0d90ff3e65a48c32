"""Configs in mmengine's pure-Python style, whose types are imported classes."""

from __future__ import annotations

from typing import Any

from mmengine.config import Config
from mmengine.config.lazy import LazyAttr, LazyObject
from mmengine.utils import get_object_from_string

from mmet.config_tree import SETTINGS


def name_types(cfg: Config) -> None:
    """Replace each imported ``type`` by its dotted name, which every registry resolves.

    mmengine saves an import as that name only until the entry is first copied. From then on it is a class, which
    it saves as text that is not Python.
    """
    for key in SETTINGS:
        _name_types(cfg.get(key))


def _name_types(node: Any) -> None:
    if isinstance(node, dict):
        kind = dict.get(node, 'type')  # ConfigDict's own methods would import it.
        if isinstance(kind, (LazyObject, LazyAttr)):
            imported = kind.build()
            for name in (f'{kind.module}.{kind}', f'{imported.__module__}.{imported.__qualname__}'):
                if get_object_from_string(name) is imported:
                    node['type'] = name
                    break
        node = list(dict.values(node))
    if isinstance(node, (list, tuple)):
        for child in node:
            _name_types(child)

"""Finding things in a config, however deeply they are wrapped."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any


def type_name(node: Any) -> str:
    """Return the ``type`` of a part of a config, without its scope; '' if it has none."""
    kind = node.get('type', '') if isinstance(node, dict) else ''
    return kind.rpartition('.')[2] if isinstance(kind, str) else getattr(kind, '__name__', '')


def dicts_in(node: Any) -> Iterator[dict[str, Any]]:
    """Yield every dict in ``node``, outermost first."""
    if isinstance(node, dict):
        yield node
        node = list(node.values())
    if isinstance(node, (list, tuple)):
        for child in node:
            yield from dicts_in(child)


def source_datasets(dataset: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the datasets that read from disk, from inside any wrappers."""
    inner = dataset.get('datasets') or ([dataset['dataset']] if dataset.get('dataset') else [])
    if not inner:
        yield dataset
    for child in inner:
        yield from source_datasets(child)

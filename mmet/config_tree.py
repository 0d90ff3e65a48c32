"""Finding things in a config, however deeply they are wrapped."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from mmengine.config import Config

CLASS_PREPROCESSORS = ('ClsDataPreprocessor', 'CurriculumDataPreprocessor')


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


def find_parts(config: Any, name: str) -> list[dict[str, Any]]:
    """Every dict of type ``name`` in ``config``, at any depth."""
    return [node for node in dicts_in(config) if type_name(node) == name]


def full_magnitude(dataloader: Any) -> float | None:
    """The magnitude that the pipeline's `CurriculumRandAugment` rises to; None if it has none."""
    for transform in find_parts(dataloader, 'CurriculumRandAugment'):
        return transform.get('magnitude_level', 9)
    return None


def source_datasets(dataset: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the datasets that read from disk, from inside any wrappers."""
    inner = dataset.get('datasets') or ([dataset['dataset']] if dataset.get('dataset') else [])
    if not inner:
        yield dataset
    for child in inner:
        yield from source_datasets(child)


def preprocessor_of(cfg: Config) -> dict[str, Any]:
    """Return the config of the data preprocessor that the Runner builds: the model's own comes first."""
    return cfg.get('model', {}).get('data_preprocessor') or cfg.get('data_preprocessor') or {}


def is_pretraining(cfg: Config) -> bool:
    """Whether ``cfg`` is an MMPretrain config, not one of another toolbox."""
    return cfg.get('default_scope') in ('mmpretrain', None)


def require_import(cfg: Config) -> None:
    """Add mmet to ``custom_imports``, so that the config saved in the work directory runs on its own."""
    custom = dict(cfg.get('custom_imports') or {})
    imports = custom.get('imports') or []
    imports = [imports] if isinstance(imports, str) else list(imports)
    if 'mmet' not in imports:
        cfg['custom_imports'] = {**custom, 'imports': [*imports, 'mmet']}

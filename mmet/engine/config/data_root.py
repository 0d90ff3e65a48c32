"""Pointing a config at a folder of data, and fitting its class count to that data."""

from __future__ import annotations

import os
from typing import Any

from mmengine.config import Config

from mmet.config_tree import (
    CLASS_PREPROCESSORS,
    dicts_in,
    is_pretraining,
    preprocessor_of,
    require_import,
    source_datasets,
    type_name,
)
from mmet.datasets.sources import FolderDataset
from mmet.datasets.sources.layout import Split
from mmet.datasets.sources.scan import class_folders
from mmet.errors import SetupError

_SPLITS = {'train_dataloader': 'train', 'val_dataloader': 'val', 'test_dataloader': 'val'}
_FOLDER_READERS = ('FolderDataset', 'ImageNet', 'ImageNet21k', 'CustomDataset')
_RGB_READERS = ('CIFAR10', 'CIFAR100')
_CARRIED_OVER = ('pipeline', 'indices', 'with_label', 'test_mode')


def use_data_root(cfg: Config, root: str | os.PathLike[str], val_split: float | None = None) -> None:
    """Point the loaders of ``cfg`` at ``root/train`` and ``root/val``, and take the classes from there.

    A dataset with a layout of its own (CIFAR, NABirds, COCO) keeps its reader and only moves to ``root``,
    unless it is a classification set and ``root`` has a ``train`` folder.
    """
    root = os.path.expanduser(str(root))
    train = Split.locate(root, 'train')
    if not os.path.isdir(root):
        train.require()
    classifies = is_pretraining(cfg)
    for key, split in _SPLITS.items():
        if not cfg.get(key):
            continue
        for dataset in list(source_datasets(cfg[key]['dataset'])):
            if classifies and (type_name(dataset) in _FOLDER_READERS or os.path.isdir(train.folder)):
                if type_name(dataset) in _RGB_READERS:
                    preprocessor_of(cfg)['to_rgb'] = True  # Files load as BGR.
                _read_folder(dataset, root, split)
                if val_split is not None:
                    dataset['val_split'] = val_split
            else:
                _move(dataset, cfg.get(key.replace('dataloader', 'evaluator')), root)
        _refuse_duplicates(cfg[key]['dataset'], key)
    if not _class_counts(cfg) and os.path.isdir(train.folder) and not class_folders(train.folder):
        for dataset in _folder_datasets(cfg, 'train_dataloader'):
            dataset['with_label'] = False
    if names := _class_names(cfg, must_exist=True):
        _set_num_classes(cfg, len(names))
    require_import(cfg)


def resolve_num_classes(cfg: Config) -> None:
    """Count the classes on disk if ``cfg.num_classes_from_data``; else refuse a head that has too few.

    Absent data is left for the dataset to report, since planning and converting need none.
    """
    names = _class_names(cfg, must_exist=False)
    if not names:
        return
    if cfg.get('num_classes_from_data'):
        _set_num_classes(cfg, len(names))
    elif (fewest := min(node['num_classes'] for node in _class_counts(cfg))) < len(names):
        raise SetupError(
            f'The data has {len(names):,} classes, but the config has num_classes={fewest}. To take the '
            'count from the data, pass --data-root or put num_classes_from_data = True in the config.'
        )


def _read_folder(dataset: dict[str, Any], root: str, split: str) -> None:
    if type_name(dataset) != 'FolderDataset':
        kept = {name: dataset[name] for name in _CARRIED_OVER if name in dataset}
        pipeline = list(kept.get('pipeline', ()))
        if not any('Load' in type_name(step) for step in pipeline):  # CIFAR's reader decodes for itself.
            kept['pipeline'] = [dict(type='LoadImage'), *pipeline]
        dataset.clear()
        dataset.update(type='FolderDataset', **kept)
    dataset['data_root'] = root
    if not dataset.get('split'):
        dataset['split'] = split


def _move(dataset: dict[str, Any], evaluator: Any, root: str) -> None:
    """Set ``data_root``, and move the paths that the config spelled out from the old one."""
    old = str(dataset.get('data_root') or '').rstrip('/')
    dataset['data_root'] = root
    for node in dicts_in(evaluator):
        if old and str(node.get('ann_file')).startswith(f'{old}/'):
            node['ann_file'] = os.path.join(root, node['ann_file'][len(old) :].lstrip('/'))


def _refuse_duplicates(dataset: dict[str, Any], key: str) -> None:
    sources = list(source_datasets(dataset))
    if any(source in sources[:position] for position, source in enumerate(sources)):
        raise SetupError(
            f'{key} joins {len(sources)} datasets, and --data-root would make them the same one. '
            'Set the data_root of each in the config.'
        )


def _folder_datasets(cfg: Config, key: str) -> list[dict[str, Any]]:
    sources = source_datasets(cfg[key]['dataset']) if cfg.get(key) else ()
    return [dataset for dataset in sources if type_name(dataset) == 'FolderDataset']


def _class_names(cfg: Config, must_exist: bool) -> tuple[str, ...]:
    """Return the classes of the first split on disk; nothing where the model or the data has none."""
    datasets = [
        FolderDataset(**{**_arguments(dataset), 'pipeline': (), 'lazy_init': True})
        for key in _SPLITS
        for dataset in _folder_datasets(cfg, key)
        if dataset.get('with_label', True)
    ]
    present = [dataset for dataset in datasets if dataset.split.exists()]
    if must_exist and datasets and not present:
        datasets[0].split.require()
    return present[0].class_names() if present and _class_counts(cfg) else ()


def _arguments(dataset: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in dataset.items() if name not in ('type', '_scope_')}


def _class_counts(cfg: Config) -> list[dict[str, Any]]:
    """Return the parts of the config that hold the class count; none if the model has no class head."""
    model = cfg.get('model') or {}
    # A backbone's own num_classes counts only where no head follows it.
    parts = [part for name, part in model.items() if name not in ('backbone', 'target_generator')]
    nodes = [node for node in dicts_in(parts) if (node.get('num_classes') or 0) > 0]
    if type_name(model.get('head')) == 'ClsHead' or not model.get('head'):
        nodes += [node for node in (model, model.get('backbone') or {}) if (node.get('num_classes') or 0) > 0]
    if not nodes:
        return []
    others = [cfg.get(key) for key in ('data_preprocessor', 'val_evaluator', 'test_evaluator')]
    return nodes + [node for node in dicts_in(others) if node.get('num_classes')]


def _set_num_classes(cfg: Config, count: int) -> None:
    for node in _class_counts(cfg):
        node['num_classes'] = count
    preprocessor = preprocessor_of(cfg)
    if preprocessor and type_name(preprocessor) in ('', *CLASS_PREPROCESSORS):
        preprocessor['num_classes'] = count  # Mixup needs it, whether or not the config gave one.
    for node in dicts_in([cfg.get(key) for key in ('model', 'val_evaluator', 'test_evaluator')]):
        if 'topk' in node and (type_name(node) == 'Accuracy' or type_name(node).endswith('ClsHead')):
            ranks = node['topk'] if isinstance(node['topk'], (list, tuple)) else [node['topk']]
            node['topk'] = tuple(k for k in ranks if k <= count) or (1,)

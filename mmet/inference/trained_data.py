"""The data of a test, held against what a checkpoint's ``meta`` says that it was trained on."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

from mmet.config_tree import dicts_in
from mmet.engine.checkpoints.card import class_names, real_root
from mmet.weights.reading import entry_at


def run_split(meta: Any, data_root: str | None) -> float | None:
    """The run's ``--val-split``, if ``data_root`` is the run's data and has no ``val`` folder to test on."""
    dataset = dict(data_root=data_root)
    return _share_held_out(meta, dataset) if data_root and not _has_val(dataset) else None


def prefer_own_val(loader: Any) -> None:
    """Test on a ``val`` folder where there is one, though the config was saved with a ``val_split``."""
    for dataset in dicts_in(loader):
        if dataset.get('val_split') and _has_val(dataset):
            del dataset['val_split']


def differences(meta: Any, loader: Any, metainfo: Any) -> Iterator[str]:
    """Warnings for a test whose scores would mislead, given its loader's config and its dataset's ``metainfo``."""
    for dataset in dicts_in(loader):
        share = _share_held_out(meta, dataset)
        if share and (dataset.get('val_split') or 0) > share:
            yield (
                f'The run held out {share:g} of this data, and this test takes {dataset["val_split"]:g}: it was '
                f'trained on some of these images. Pass --val-split {share:g}.'
            )
    trained = {name: label for label, name in enumerate(class_names(entry_at(meta, 'dataset_meta'))['classes'])}
    tested = {name: label for label, name in enumerate(class_names(metainfo)['classes'])}
    if moved := [name for name, label in tested.items() if trained.get(name, label) != label]:
        yield (
            f'The scores will be wrong: {moved[0]!r} is label {tested[moved[0]]} in this data and was '
            f'{trained[moved[0]]} in training. Give the data the classes of training, in their order.'
        )


def _share_held_out(meta: Any, dataset: dict[str, Any]) -> float | None:
    card = entry_at(meta, 'mmet', 'card')
    is_same = isinstance(dataset.get('data_root'), str) and entry_at(card, 'data_root') == real_root(dataset)
    return entry_at(card, 'val_split') if is_same else None


def _has_val(dataset: dict[str, Any]) -> bool:
    return os.path.isdir(os.path.join(real_root(dataset), 'val'))

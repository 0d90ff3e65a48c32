"""Telling one validation set from another, so that their scores are never compared."""

from __future__ import annotations

import hashlib
import os
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

from mmengine.runner import BaseLoop, Runner

from mmet.datasets.sources.base import IndexedDataset

_MOST_SAMPLES = 5000
_known: WeakKeyDictionary[BaseLoop, str] = WeakKeyDictionary()


def val_set_of(runner: Runner) -> str | None:
    """The fingerprint of the images and labels that the runner validates on; None if it does not validate."""
    loop = getattr(runner, '_val_loop', None)  # The public property would build a loop that is not in use.
    if not isinstance(loop, BaseLoop):
        return None
    if loop not in _known:
        _known[loop] = fingerprint(getattr(loop.dataloader, 'dataset', ()))
    return _known[loop]


def fingerprint(dataset: Any) -> str:
    """A short text that changes with the samples of any dataset, and not with the place of its folder."""
    if isinstance(dataset, IndexedDataset):
        return dataset.fingerprint()
    count = len(dataset) if hasattr(dataset, '__len__') else 0
    digest = hashlib.blake2b(str(count).encode(), digest_size=8)
    with suppress(Exception):  # A dataset that cannot describe its samples is known by its length.
        for row in range(0, count, count // _MOST_SAMPLES + 1):
            info = dataset.get_data_info(row)
            path = str(info.get('img_path'))
            size = os.path.getsize(path) if os.path.isfile(path) else None
            digest.update(ascii((os.path.basename(path), size, info.get('gt_label'))).encode())
    return digest.hexdigest()

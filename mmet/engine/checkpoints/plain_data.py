"""Reducing a checkpoint to data that ``torch.load(weights_only=True)`` opens."""

from __future__ import annotations

import os
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

_DROP = object()


def make_plain(checkpoint: dict) -> None:
    """Rewrite ``checkpoint`` in place.

    The history of logged scalars goes: it is in the logs, and training never reads it. So does any value that
    is code rather than data, such as the method that `OneCycleLR` keeps, which building the run makes again.
    """
    hub = checkpoint.get('message_hub')
    if hub is not None:
        info = _plain(hub['runtime_info'])
        checkpoint['message_hub'] = dict(log_scalars={}, runtime_info=info, resumed_keys=dict.fromkeys(info, True))
    plain = _plain(checkpoint)
    checkpoint.clear()
    checkpoint.update(plain)


def _plain(value: Any) -> Any:
    if isinstance(value, (np.generic, np.ndarray)):
        return _plain(value.tolist())
    if isinstance(value, torch.Tensor):
        return value.cpu()  # Or it would open only where there is a GPU.
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, (str, os.PathLike)):
        return str(os.fspath(value))
    if isinstance(value, Mapping):
        pairs = ((_plain(key), _plain(item)) for key, item in value.items())
        result: Any = {key: item for key, item in pairs if key is not _DROP and item is not _DROP}
        if hasattr(value, '_metadata'):  # The module versions of a state dict.
            result = OrderedDict(result)
            result._metadata = _plain(value._metadata)
        return result
    if isinstance(value, (list, tuple, set, range)):
        items = [_plain(item) for item in value]
        if any(item is _DROP for item in items):
            return _DROP
        return tuple(items) if isinstance(value, tuple) else items
    return _DROP

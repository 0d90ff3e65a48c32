"""Samples as bytes.

torch sends each tensor between processes through a shared-memory file of its own, and every data sample holds
one: its label. As part of one byte string, a label costs a few microseconds instead.
"""

from __future__ import annotations

import io
import pickle
from typing import Any

import torch


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if type(value) is torch.Tensor and value.dtype != torch.bfloat16:
            return torch.from_numpy, (value.detach().numpy(),)
        return NotImplemented


def dumps(value: Any) -> bytes:
    """Serialise ``value``, with its CPU tensors inline."""
    file = io.BytesIO()
    _Pickler(file, protocol=4).dump(value)
    return file.getvalue()


def loads(data: bytes) -> Any:
    """Rebuild what `dumps` made in this run. Never for bytes from a file."""
    return pickle.loads(data)

"""Samples as bytes.

torch sends each tensor between processes through a shared-memory file of its own, and every data sample holds
one: its label. As part of one byte string, a label costs a few microseconds instead. Samples that hold nothing but
a label and their metainfo travel as two lists, which costs less still.
"""

from __future__ import annotations

import io
import pickle
from dataclasses import dataclass
from typing import Any

import torch
from mmpretrain.structures import DataSample

from mmet.datasets.transforms._packing import make_samples

_NOT_METAINFO = ('gt_label', '_metainfo_fields', '_data_fields')


@dataclass(frozen=True)
class LabelledSamples:
    """Data samples with one label each, before they are built. Unpickling builds them."""

    metas: list[dict]
    labels: list[int]

    def build(self) -> list[DataSample]:
        """Return the samples."""
        return make_samples(self.metas, self.labels)

    def __reduce__(self) -> tuple:
        return make_samples, (self.metas, self.labels)


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if type(value) is torch.Tensor and value.dtype != torch.bfloat16:
            return torch.from_numpy, (value.detach().numpy(),)
        return NotImplemented


def dumps(value: Any) -> bytes:
    """Serialise ``value``, with its CPU tensors inline."""
    if type(value) is list and value and all(map(_is_labelled, value)):
        metas = [{key: item for key, item in vars(sample).items() if key not in _NOT_METAINFO} for sample in value]
        value = LabelledSamples(metas, torch.cat([sample.gt_label for sample in value]).tolist())
    file = io.BytesIO()
    _Pickler(file, protocol=4).dump(value)
    return file.getvalue()


def loads(data: bytes) -> Any:
    """Rebuild what `dumps` made in this run. Never for bytes from a file."""
    return pickle.loads(data)


def _is_labelled(sample: Any) -> bool:
    if type(sample) is not DataSample or sample._data_fields != {'gt_label'}:
        return False
    label, has_no_more = sample.gt_label, len(vars(sample)) == len(sample._metainfo_fields) + len(_NOT_METAINFO)
    return has_no_more and type(label) is torch.Tensor and label.dtype is torch.int64 and label.shape == (1,)

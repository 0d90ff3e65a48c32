"""The paper's replay buffer: train on each pre-processed sample more than once."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from mmengine.structures import BaseDataElement
from mmpretrain.registry import DATASETS
from torch.utils.data import get_worker_info

from mmet.curriculum import Step, current_stage
from mmet.errors import SetupError

from .selection import Selection, Slots, Stream

# What a kept sample's Python objects take, beside its arrays.
_ENTRY_OVERHEAD = 4096


@dataclass
class Replay(Selection):
    """In each stage, ``n_buffer`` replayed slots follow each fresh one. Only fresh slots advance the stream."""

    n_buffer: list[int]

    def choose(self, stream: Stream, step: Step) -> Slots:
        stages, period = stream.plan.stages, self.n_buffer[step.stage] + 1
        earlier = sum(math.ceil(stage.samples / (n + 1)) for stage, n in zip(stages[: step.stage], self.n_buffer))
        slots = step.first_sample - stages[step.stage].first_sample + np.arange(step.total_batch_size, dtype=np.int64)
        # A replayed slot has the index of the fresh one before it.
        return Slots.of(stream.indices_at(earlier + slots // period))._replace(fresh=slots % period == 0)

    def replays(self, stage: int) -> bool:
        return self.n_buffer[stage] > 0

    def describe(self) -> dict[str, Any]:
        return dict(super().describe(), n_buffer=self.n_buffer)


class _Fifo:
    """The newest samples of one size that fit in ``capacity`` bytes."""

    def __init__(self, capacity: float) -> None:
        self.capacity = capacity
        self.entries: dict[int, tuple[dict, int]] = {}  # By arrival. A deque is slow to index in the middle.
        self.oldest = 0
        self.nbytes = 0

    def push(self, sample: dict) -> None:
        nbytes = _array_bytes(sample) + _ENTRY_OVERHEAD
        if nbytes > self.capacity:
            raise SetupError(
                f'max_memory_mb leaves each worker of ReplayBufferDataset {self.capacity:,.0f} bytes, and one '
                f'sample takes {nbytes:,}. Raise max_memory_mb.'
            )
        while self.nbytes + nbytes > self.capacity:
            self.nbytes -= self.entries.pop(self.oldest)[1]
            self.oldest += 1
        self.entries[self.oldest + len(self.entries)] = _copy(sample), nbytes
        self.nbytes += nbytes

    def draw(self) -> dict:
        return _copy(self.entries[self.oldest + int(np.random.random_sample() * len(self.entries))][0])


def _copy(value: Any) -> Any:
    """Copy the images, and each data sample's own fields, which Mixup replaces. `deepcopy` is far slower."""
    if isinstance(value, torch.Tensor):
        return value.clone()
    if isinstance(value, BaseDataElement):
        twin = object.__new__(type(value))
        vars(twin).update(vars(value), _metainfo_fields={*value._metainfo_fields}, _data_fields={*value._data_fields})
        return twin
    if isinstance(value, dict):
        return {key: _copy(item) for key, item in value.items()}
    return list(map(_copy, value)) if isinstance(value, (list, tuple)) else value


def _array_bytes(sample: dict) -> int:
    fields = [*_views(sample), *getattr(sample.get('data_samples'), '__dict__', {}).values()]
    return sum(field.nbytes for field in fields if isinstance(field, (torch.Tensor, np.ndarray)))


def _views(sample: dict) -> Sequence[torch.Tensor]:
    return sample['inputs'] if isinstance(sample['inputs'], (list, tuple)) else [sample['inputs']]


@DATASETS.register_module()
class ReplayBufferDataset:
    """Runs the inner pipeline for one sample in ``n_buffer + 1``, and draws the others from recent ones.

    Each worker keeps its newest samples, as uint8, and drops them when the size changes. Mixup comes after
    the loader, so it is drawn anew for a replayed sample.

    Under `CurriculumTrainLoop` the sampler picks the fresh slots, and fresh samples go through the whole
    dataset before any repeats. Under a stock loop each worker takes turns, so which images are fresh in an
    epoch is random.

    Args:
        dataset: The inner dataset or its config. Its pipeline ends with ``PackInputs``.
        n_buffer: The replayed samples for each fresh one, or a list with one number for each stage.
        max_memory_mb: The cap, in MiB, on the buffers of all workers of one rank together.
    """

    def __init__(self, dataset: Any, n_buffer: int | Sequence[int] = 1, max_memory_mb: float = 2048) -> None:
        counts = list(n_buffer) if isinstance(n_buffer, (list, tuple)) else [n_buffer]
        if not counts or not all(type(count) is int and count >= 0 for count in counts):
            raise SetupError(f'n_buffer must be a whole number from 0, or a list of them, not {n_buffer!r}.')
        if not max_memory_mb > 0:
            raise SetupError(f'max_memory_mb must be above 0, not {max_memory_mb!r}.')
        self.dataset = DATASETS.build(dataset) if isinstance(dataset, dict) else dataset
        self.n_buffer = n_buffer
        self.max_memory_mb = max_memory_mb
        self._fifo = _Fifo(0)
        self._owner: tuple[int, tuple[int, int] | None] | None = None
        self._turn = 0

    def __len__(self) -> int:
        return len(self.dataset)

    def __getattr__(self, name: str) -> Any:
        # metainfo, CLASSES, full_init, get_data_info and the like are the inner dataset's.
        if name.startswith('_') or name == 'dataset':
            raise AttributeError(name)
        return getattr(self.dataset, name)

    def __getitem__(self, index: int) -> Any:
        if not isinstance(self.n_buffer, int):
            raise SetupError(
                'n_buffer by stage needs CurriculumTrainLoop, with ReplayBufferDataset as the outermost '
                'dataset. Here, give one number.'
            )
        if self.n_buffer == 0:
            return self.dataset[index]
        turn, self._turn = self._turn, (self._turn + 1) % (self.n_buffer + 1)
        return self.replayed(index) if turn else self.fresh(index)

    def by_stage(self, stages: int) -> list[int]:
        """``n_buffer`` for each of ``stages`` stages."""
        counts = [self.n_buffer] * stages if isinstance(self.n_buffer, int) else list(self.n_buffer)
        if len(counts) != stages:
            raise SetupError(
                f'n_buffer={counts} has {len(counts)} entries for a curriculum of {stages} stages. '
                'Give one for each stage, or one number for all.'
            )
        return counts

    def fresh(self, index: int) -> Any:
        """Run the inner pipeline, and keep the result."""
        sample = self.dataset[index]
        for view in _views(sample):
            if view.dtype != torch.uint8:
                raise SetupError(
                    f'ReplayBufferDataset keeps uint8 images, and the pipeline gives {view.dtype}. Use '
                    'LanczosLowFreqResize, and leave normalisation or the exact crop to the data preprocessor.'
                )
        self._buffer().push(sample)
        return sample

    def replayed(self, index: int) -> Any:
        """Return a copy of a kept sample; if there is none, sample ``index`` afresh."""
        buffer = self._buffer()
        return buffer.draw() if buffer.entries else self.fresh(index)

    def clear(self) -> None:
        """Free this process's buffer."""
        self._fifo, self._owner = _Fifo(0), None

    @property
    def buffered_bytes(self) -> int:
        """The memory that this process's buffer holds."""
        return self._fifo.nbytes

    def _buffer(self) -> _Fifo:
        stage, worker = current_stage(), get_worker_info()
        owner = os.getpid(), stage.shape if stage else None
        if owner != self._owner:
            self._fifo = _Fifo(self.max_memory_mb * 2**20 / (worker.num_workers if worker else 1))
            self._owner = owner
        return self._fifo

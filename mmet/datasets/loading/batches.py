"""Making the micro-batch that a ticket describes. This is what runs in the workers."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from torch.utils.data import Dataset, get_worker_info
from torch.utils.data._utils.pin_memory import pin_memory

from mmet.curriculum import use_stage
from mmet.errors import MmetError

from .replay import ReplayBufferDataset
from .sampler import Ticket
from .seeding import borrowed_generators, seed_cpu
from .transport import dumps, loads


@dataclass
class Parcel:
    """A micro-batch on its way to the main process.

    Attributes:
        ticket: What was asked for.
        data: The collated batch.
        packed_samples: Its ``data_samples``, taken out of ``data`` for the trip.
        error: Why there is no batch. Raised in a worker, it would arrive wrapped in a traceback.
    """

    ticket: Ticket
    data: Any = None
    packed_samples: bytes | None = None
    error: MmetError | None = None

    def pin_memory(self) -> Parcel:
        """Pin the tensors. torch's loader calls this in its pinning thread."""
        self.data = pin_memory(self.data)
        return self

    def open(self) -> tuple[Ticket, Any]:
        """Return the ticket and the batch, as the collate function made it."""
        if self.error is not None:
            raise self.error
        if self.packed_samples is not None:
            self.data['data_samples'] = loads(self.packed_samples)
        return self.ticket, self.data


class BatchMaker(Dataset):
    """A dataset of micro-batches, indexed by ticket, over any dataset of samples."""

    def __init__(self, dataset: Any, collate: Callable[[list], Any]) -> None:
        self.dataset = dataset
        self.collate = collate

    def __getitem__(self, ticket: Ticket) -> Parcel:
        in_worker = get_worker_info() is not None
        try:
            with nullcontext() if in_worker else borrowed_generators(), use_stage(ticket.stage):
                data = self.collate(self._samples(ticket))
        except MmetError as error:
            return Parcel(ticket, error=error)
        if in_worker and isinstance(data, dict) and 'data_samples' in data:
            return Parcel(ticket, data, dumps(data.pop('data_samples')))
        return Parcel(ticket, data)

    def _samples(self, ticket: Ticket) -> list:
        slots = list(zip(ticket.indices.tolist(), ticket.seeds.tolist(), ticket.fresh.tolist()))
        if not isinstance(self.dataset, ReplayBufferDataset):
            return [_seeded(self.dataset.__getitem__, index, seed) for index, seed, _ in slots]
        if not ticket.replay:
            self.dataset.clear()
            return [_seeded(self.dataset.dataset.__getitem__, index, seed) for index, seed, _ in slots]
        # Fresh slots go first, so that even an empty buffer has something to replay.
        samples: list = [None] * len(slots)
        for wanted, load in ((True, self.dataset.fresh), (False, self.dataset.replayed)):
            for slot, (index, seed, fresh) in enumerate(slots):
                if fresh == wanted:
                    samples[slot] = _seeded(load, index, seed)
        return samples


def _seeded(load: Callable[[int], Any], index: int, seed: int) -> Any:
    seed_cpu(seed)
    return load(index)

"""Making the micro-batch that a ticket describes. This is what runs in the workers."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
from mmengine.dataset import default_collate
from torch.utils.data import Dataset, get_worker_info
from torch.utils.data._utils.pin_memory import pin_memory

from mmet.curriculum import use_stage
from mmet.errors import MmetError

from .collating import pack_and_collate
from .known_parts import is_known
from .replay import ReplayBufferDataset
from .sampler import Ticket
from .seeding import borrowed_generators, seed_cpu
from .transport import LabelledSamples, dumps, loads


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
    """A dataset of micro-batches, indexed by ticket, over any dataset of samples.

    Each sample starts from its own seed, so it does not depend on the batch that it is in. Where the dataset runs
    known code alone, two generators that nothing reads stay unseeded, and the batch is packed as a whole.
    """

    def __init__(self, dataset: Any, collate: Callable[[list], Any]) -> None:
        self.dataset = dataset
        self.collate = collate

    def __getitem__(self, ticket: Ticket) -> Parcel:
        in_worker = get_worker_info() is not None
        try:
            with nullcontext() if in_worker else borrowed_generators(), use_stage(ticket.stage):
                data = self._batch(ticket)
        except MmetError as error:
            return Parcel(ticket, error=error)
        samples = data.get('data_samples') if isinstance(data, dict) else None
        if in_worker and samples is not None:
            return Parcel(ticket, data, dumps(data.pop('data_samples')))
        if isinstance(samples, LabelledSamples):
            data['data_samples'] = samples.build()
        return Parcel(ticket, data)

    def _batch(self, ticket: Ticket) -> Any:
        dataset = self.dataset
        if isinstance(dataset, ReplayBufferDataset):
            if ticket.replay:
                return self.collate(self._with_replay(ticket))
            dataset.clear()
            dataset = dataset.dataset
        known = is_known(dataset)  # Asked for each batch, since a hook may change a pipeline.
        seeder = np.random.seed if known else seed_cpu
        slots = zip(ticket.indices.tolist(), ticket.seeds.tolist())
        samples = (_seeded(dataset.__getitem__, index, seed, seeder) for index, seed in slots)
        if known and self.collate is default_collate:
            return pack_and_collate(samples, len(ticket.indices))
        return self.collate(list(samples))

    def _with_replay(self, ticket: Ticket) -> list:
        slots = list(zip(ticket.indices.tolist(), ticket.seeds.tolist(), ticket.fresh.tolist()))
        known = type(self.dataset) is ReplayBufferDataset and is_known(self.dataset.dataset)
        # Fresh slots go first, so that even an empty buffer has something to replay.
        samples: list = [None] * len(slots)
        for wanted, load in ((True, self.dataset.fresh), (False, self.dataset.replayed)):
            for slot, (index, seed, fresh) in enumerate(slots):
                if fresh == wanted:
                    samples[slot] = _seeded(load, index, seed, np.random.seed if known else seed_cpu)
        return samples


def _seeded(load: Callable[[int], Any], index: int, seed: int, seeder: Callable[[int], None]) -> Any:
    seeder(seed)
    return load(index)

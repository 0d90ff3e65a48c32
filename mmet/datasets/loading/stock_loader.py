"""Sending tickets through a torch ``DataLoader`` that keeps its own dataset, samplers and workers."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sized
from dataclasses import replace
from functools import partial
from itertools import count, islice
from typing import Any, cast

import numpy as np
from torch.utils.data import DataLoader, IterableDataset, default_convert

from mmet.compat.classes import recast
from mmet.core.curriculum import Plan, SampleStage
from mmet.core.sampling.sampler import Ticket
from mmet.core.sampling.seeding import SAMPLES, seeds_at
from mmet.errors import SetupError

from .batches import BatchMaker
from .packed_samples import shrink_and_collate
from .replay import ReplayBufferDataset


def batch_size_of(loader: Any) -> int:
    """The images in a batch of ``loader``. Refuse a loader that does not choose its batches by index."""
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset) or not loader.batch_sampler:
        raise SetupError(
            "The curriculum sends each batch's size along with its indices, so it needs a torch DataLoader that "
            'makes batches from a map-style dataset.'
        )
    sampler, dataset = cast(Sized, loader.batch_sampler), cast(Sized, loader.dataset)
    return getattr(sampler, 'batch_size', None) or max(len(dataset) // len(sampler), 1)


class StockTickets:
    """Turns each batch of a loader's own batch sampler into a ticket, and makes the loader load those.

    The loader stays the same object, with the same attributes, so that hooks can reach into it as before.

    Args:
        loader: The training loader.
        plan: The stages.
        position: Gives the steps that have been trained.
        by_ratio: Whether each sample is shrunk after the pipeline.
        endless: Whether one iteration goes through the data again and again.
    """

    def __init__(self, loader: Any, plan: Plan, position: Callable[[], int], by_ratio: bool, endless: bool) -> None:
        self._loader, self._plan, self._position, self._endless = loader, plan, position, endless
        self._collate, self._replays = loader.collate_fn, [0] * len(plan.stages)
        if isinstance(self._collate, partial) and not (self._collate.args or self._collate.keywords):
            self._collate = self._collate.func  # `BatchMaker` has a quick way for one that it knows.
        if isinstance(loader.dataset, ReplayBufferDataset):
            if by_ratio:
                raise SetupError(
                    'ReplayBufferDataset keeps single images with a label, not samples with boxes, masks or several '
                    'views. Take it out of train_dataloader.'
                )
            self._replays = loader.dataset.by_stage(len(plan.stages))
        if by_ratio:
            self._collate = partial(shrink_and_collate, self._collate)
        self.seed = self._rank = self._skip = 0
        recast(loader, type(type(loader).__name__, (TicketedLoader, type(loader)), {}))
        loader._tickets = self

    def start(self, seed: int, rank: int, skip: int) -> None:
        """Drop any workers, and have the next iteration leave out its first ``skip`` batches, without loading them."""
        self.seed, self._rank, self._skip, self._loader._iterator = seed, rank, skip, None
        if hasattr(sampler := self._sampler(), '_indices_of_rank'):  # Those workers drew from InfiniteSampler.
            sampler.indices = sampler._indices_of_rank()

    def stage_of(self, step: int) -> SampleStage:
        """The stage of the step that follows ``step`` earlier ones; past the end, of the last."""
        return self._plan.step(min(step, self._plan.steps - 1)).sample_stage

    def maker(self) -> BatchMaker:
        """What makes a ticket's batch, from the dataset that the loader has now."""
        return BatchMaker(self._loader.dataset, self._collate)

    def spread(self, images: int) -> np.ndarray:
        """The indices of so many images from all over the dataset, or of all if it has fewer."""
        length = len(self._loader.dataset)
        return np.linspace(0, length - 1, min(images, length), dtype=np.int64)

    def load(self, indices: np.ndarray, stage: SampleStage) -> Any:
        """Load one batch at ``stage`` in this process. An index gets the same augmentation in every call."""
        return self.maker()[Ticket.of(stage, indices, indices)].open()[1]

    def __iter__(self) -> Iterator[Ticket]:
        skip, self._skip = self._skip, 0
        for step, batch in enumerate(islice(self._batches(), skip, None), self._position()):
            indices = np.fromiter(batch, object, len(batch))  # A sampler's indices need not be numbers.
            seeds = seeds_at(self.seed, SAMPLES, step, self._rank, count=len(batch))
            ticket = Ticket.of(self.stage_of(step), indices, seeds, step)
            if replays := self._replays[self._plan.stages.index(self._plan.stage_at(step))]:
                ticket = replace(
                    ticket, replay=True, fresh=(step * len(batch) + np.arange(len(batch))) % (replays + 1) == 0
                )
            yield ticket

    def _batches(self) -> Iterator[Any]:
        for epoch in count(1):
            yield from self._loader.batch_sampler
            if not self._endless:
                return
            if hasattr(sampler := self._sampler(), 'set_epoch'):
                sampler.set_epoch(epoch)

    def _sampler(self) -> Any:
        return getattr(self._loader.batch_sampler, 'sampler', self._loader.batch_sampler)


class TicketedLoader(DataLoader):
    """A loader whose workers are given tickets. It yields the batches as its collate function made them."""

    _tickets: StockTickets

    def __iter__(self) -> Any:
        for parcel in super().__iter__():
            yield parcel.open()[1]

    def _get_iterator(self) -> Any:
        """torch's iterator reads its loader's attributes once, so it is given those of a copy."""
        twin = copy.copy(self)
        by_ticket = dict(sampler=self._tickets, batch_sampler=None, batch_size=None, collate_fn=default_convert)
        vars(twin).update(by_ticket, dataset=self._tickets.maker())
        return super(TicketedLoader, twin)._get_iterator()

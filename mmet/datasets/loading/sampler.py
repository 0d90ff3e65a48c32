"""Which images each step trains on, and the stage and the seed that travel with them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mmet.curriculum import Batching, Plan, SampleStage, Step

from .infobatch import InfoBatch
from .seeding import ORDER, PRUNING, SAMPLES, draw_seeds, stream


@dataclass(frozen=True, eq=False)
class Ticket:
    """All that a worker needs to make one micro-batch, and the loop to train on it.

    Attributes:
        stage: The size and the progress of its step.
        indices: The dataset index of each slot.
        seeds: The seed of each slot's augmentation.
        fresh: Whether each slot runs the pipeline, or is replayed.
        replay: Whether its stage replays at all.
        loss_weights: Each slot's weight in the loss: 1, but under InfoBatch.
        share: The factor on its mean loss that makes the ranks' average the mean over the whole step.
        last: Whether the optimizer steps after it.
    """

    stage: SampleStage
    indices: np.ndarray
    seeds: np.ndarray
    fresh: np.ndarray
    replay: bool
    loss_weights: np.ndarray
    share: float
    last: bool


class CurriculumSampler:
    """Deals out the steps of a plan from one endless stream of shuffled passes over the data.

    A step's images and seeds depend on the plan and the seed alone: not on the ranks, the workers or the
    steps that this process has run. So resuming is a seek. A step may straddle two passes; no image is
    dropped or repeated to fill it.

    Args:
        plan: The run.
        batching: How the ranks split a step.
        rank: The rank whose micro-batches to give.
        seed: The same on all ranks.
        shuffle: Whether each pass has its own random order.
        n_buffer: For each stage, the replayed slots that follow each fresh one. Default: none.
        infobatch: Prunes the slots of each step, if given.
    """

    def __init__(
        self,
        plan: Plan,
        batching: Batching,
        rank: int,
        seed: int,
        shuffle: bool = True,
        n_buffer: Sequence[int] | None = None,
        infobatch: InfoBatch | None = None,
    ) -> None:
        self.plan = plan
        self.batching = batching
        self.rank = rank
        self.seed = seed
        self.shuffle = shuffle
        self.infobatch = infobatch
        self._periods = [n + 1 for n in n_buffer or [0] * len(plan.stages)]
        fresh = [math.ceil(stage.samples / period) for stage, period in zip(plan.stages, self._periods)]
        self._fresh_before = [sum(fresh[:number]) for number in range(len(fresh))]
        self._order: tuple[int, np.ndarray] | None = None

    def tickets(self, index: int) -> Iterator[Ticket]:
        """Yield this rank's micro-batches of step ``index``."""
        step = self.plan.step(index)
        batch, ranks = step.total_batch_size, self.batching.world_size
        indices, fresh = self._slots(step)
        seeds = draw_seeds(stream(self.seed, SAMPLES, index), batch)
        weights = np.ones(batch, np.float32)
        if self.infobatch is not None:
            generator = stream(self.seed, PRUNING, index)
            weights = self.infobatch.weigh(indices, step.progress, generator, at_least=2 * ranks)
        kept = np.flatnonzero(weights)
        count = self.batching.micro_batches(len(kept), step.size, self.plan.curriculum.final_size)
        count = min(count, len(kept) // ranks)  # Only pruning can leave too few slots for that many.
        for number, slots in enumerate(np.array_split(np.array_split(kept, ranks)[self.rank], count), 1):
            yield Ticket(
                stage=step.sample_stage,
                indices=indices[slots],
                seeds=seeds[slots],
                fresh=fresh[slots],
                replay=self._periods[step.stage] > 1,
                loss_weights=weights[slots],
                share=len(slots) * ranks / batch,
                last=number == count,
            )

    def _slots(self, step: Step) -> tuple[np.ndarray, np.ndarray]:
        # Only fresh slots advance the stream. A replayed slot has the index of the fresh one before it.
        period = self._periods[step.stage]
        start = step.first_sample - self.plan.stages[step.stage].first_sample
        slots = np.arange(start, start + step.total_batch_size, dtype=np.int64)
        passes, places = np.divmod(self._fresh_before[step.stage] + slots // period, self.plan.dataset_size)
        if self.shuffle:
            for number in range(passes[0], passes[-1] + 1):
                inside = passes == number
                places[inside] = self._permutation(number)[places[inside]]
        return places, slots % period == 0

    def _permutation(self, number: int) -> np.ndarray:
        if self._order is None or self._order[0] != number:
            self._order = None  # Free one pass's order before making the next.
            order = np.arange(self.plan.dataset_size, dtype=np.uint32)
            stream(self.seed, ORDER, number).shuffle(order)
            self._order = number, order
        return self._order[1]

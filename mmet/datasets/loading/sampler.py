"""Which images each step trains on, and the stage and the seed that travel with them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mmet.curriculum import Batching, Plan, SampleStage, Step

from .infobatch import InfoBatch
from .seeding import ORDER, PRUNING, SAMPLES, seeds_at, stream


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
        step: The number of its step in the plan.
    """

    stage: SampleStage
    indices: np.ndarray
    seeds: np.ndarray
    fresh: np.ndarray
    replay: bool
    loss_weights: np.ndarray
    share: float
    last: bool
    step: int = 0


@dataclass(frozen=True, eq=False)
class _Stretch:
    """Steps whose slots InfoBatch prunes together, with the indices and weights of each step that remains."""

    steps: range
    kept: dict[int, tuple[np.ndarray, np.ndarray]]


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
        infobatch: Prunes the slots, if given. A step that it drops has no tickets.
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
        self._stretch = _Stretch(range(0), {})

    def tickets(self, index: int) -> Iterator[Ticket]:
        """Yield this rank's micro-batches of step ``index``."""
        step = self.plan.step(index)
        batch, ranks = step.total_batch_size, self.batching.world_size
        indices, fresh, weights = self._choose(step)
        if not len(indices):
            return
        seeds = seeds_at(self.seed, SAMPLES, index, count=batch)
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
                step=index,
            )

    def images(self, step: Step) -> int:
        """The images of a step that is trained, on all ranks."""
        thins = self.infobatch is not None and not self.infobatch.drop_steps
        return int(np.count_nonzero(self._choose(step)[2])) if thins else step.total_batch_size

    def _choose(self, step: Step) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each slot's index, whether it is fresh, and its weight."""
        infobatch = self.infobatch
        if infobatch is not None and infobatch.drop_steps and step.progress < infobatch.stop:
            if step.index not in self._stretch.steps:
                self._stretch = self._prune_stretch(step, infobatch)
            indices, weights = self._stretch.kept.get(step.index, (np.zeros(0, np.int64), np.zeros(0, np.float32)))
            return indices, np.ones(len(indices), bool), weights
        indices, fresh = self._slots(step)
        if infobatch is None:
            return indices, fresh, np.ones(len(indices), np.float32)
        generator = stream(self.seed, PRUNING, step.index)
        return indices, fresh, infobatch.weigh(indices, step.progress, generator, 2 * self.batching.world_size)

    def _prune_stretch(self, step: Step, infobatch: InfoBatch) -> _Stretch:
        """Prune the steps that share a pass, a stage and an epoch with ``step``. The last is always trained."""
        plan, batch = self.plan, step.total_batch_size
        stage, in_pass = plan.stages[step.stage], plan.steps_of_pass(step.index)
        cuts = [stage.first_step, stage.end_step, in_pass.start, in_pass.stop, *map(plan.steps_at, range(plan.epochs))]
        first, end = max(cut for cut in cuts if cut <= step.index), min(cut for cut in cuts if cut > step.index)
        steps = range(first, next((n for n in range(first, end) if plan.progress(n) >= infobatch.stop), end))
        indices = self._slots(plan.step(first), len(steps))[0]
        weights = infobatch.select(indices, batch, stream(self.seed, PRUNING, first))
        rows = np.flatnonzero(weights).reshape(-1, batch)
        places = (steps[-(-number * len(steps) // len(rows)) - 1] for number in range(1, len(rows) + 1))
        return _Stretch(steps, {place: (indices[row], weights[row]) for place, row in zip(places, rows)})

    def _slots(self, step: Step, steps: int = 1) -> tuple[np.ndarray, np.ndarray]:
        # Only fresh slots advance the stream. A replayed slot has the index of the fresh one before it.
        period = self._periods[step.stage]
        start = step.first_sample - self.plan.stages[step.stage].first_sample
        slots = np.arange(start, start + steps * step.total_batch_size, dtype=np.int64)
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

"""Timing the parts of a run, on a Runner that is about to take its first step."""

from __future__ import annotations

import copy
import itertools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from mmengine.dist import all_gather_object
from mmengine.hooks import EMAHook
from mmengine.runner import Runner
from mmengine.runner.amp import autocast

from mmet.config_tree import dicts_in
from mmet.curriculum import Batching, Plan
from mmet.datasets import CurriculumSampler
from mmet.datasets.transforms._kept import KeptImages
from mmet.engine.hardware.memory import step_memory
from mmet.engine.hooks.advice import Supply, model_threads, source_shapes
from mmet.engine.loop.step import train_step
from mmet.engine.model_parts import unwrap

from .timings import StageTime, side_by_side

# How a stage's seconds are shared out. The forecast rests on `together`; the first two say what limits it.
_MODEL, _LOADER, _TOGETHER, _VALIDATION = 0.12, 0.12, 0.52, 0.24
# A phase may take this long whatever its share, as fewer batches would say little.
_AT_LEAST = 4.0
# A CPU gets fewer images than a micro-batch if it would need more seconds than this for one.
_SLOW_STEP = 1.0
# The loader is timed alone on batches of at most this many images, so that a round of its workers is short.
_LOADER_BATCH = 128
# torch's workers each have two batches under way.
_PREFETCH = 2
# A forward pass is about this share of a training step.
_FORWARD = 1 / 3
# This many images stand for those that a loader keeps decoded.
_FAMILIAR = 32


class Probe:
    """Times the loop's own model, optimizer, hooks, workers and validation, as one rank of ``batching``.

    A rehearsed step is one micro-batch and one update, since a real one may take minutes. Under a launcher all ranks
    probe at once, so they contend for the cores and exchange gradients as they will in the run.
    """

    def __init__(self, runner: Runner, batching: Batching) -> None:
        self.runner = runner
        self.loop = runner.train_loop
        self.batching = batching
        self.model = unwrap(runner.model)
        self.device = next(self.model.parameters()).device
        self.workers = int(_largest(self.loop.dataloader.num_workers))
        self._familiar = np.linspace(0, len(self.loop.dataloader.dataset) - 1, _FAMILIAR).astype(np.int64)
        self._cache_room = self._room_in_cache()
        for group in runner.optim_wrapper.optimizer.param_groups:
            group['lr'] = 0.0  # The work is the same, and nothing can diverge.
        runner.call_hook('before_train_epoch')

    def stage(self, plan: Plan, number: int, seconds: float, replay: bool = True) -> StageTime:
        """Time stage ``number`` of ``plan`` in about ``seconds``."""
        stage, threads = plan.stages[number], model_threads(self.model)
        images = stage.total_batch_size / self.batching.world_size
        micro = math.ceil(
            images / self.batching.micro_batches(stage.total_batch_size, stage.size, plan.curriculum.final_size)
        )

        def stream(count: int) -> Iterator[Any]:
            return self.loop.dataloader.load(self._tickets(plan, number, count, replay))

        self.runner.model.train()
        if self.device.type == 'cuda':
            torch.cuda.reset_peak_memory_stats(self.device)
        count, item, first = self._warm_up(stream, micro)
        alone = self._pace(lambda: self._step(item), seconds * _MODEL)
        update = min(self._update_seconds(item), self._update_seconds(item), alone)

        def whole_step(rehearsed: float) -> float:
            return max(rehearsed - update, 0) * images / count + update

        turn, loaded = max(self.workers, 1), min(micro, _LOADER_BATCH)
        batches = stream(loaded)
        loader = self._pace(batches.__next__, seconds * _LOADER, turn, skip=turn) * images / loaded
        step = side_by_side(whole_step(alone), loader, self.workers, threads, self.loop.cores)
        lead_in = _PREFETCH * self.workers
        if count == micro and (lead_in + 2 * turn) * step * micro / images <= max(seconds, _AT_LEAST):
            batches = stream(micro)
            step = whole_step(self._pace(lambda: self._step(next(batches)), seconds * _TOGETHER, 2 * turn, lead_in))
            step = max(step, loader) if micro < images else step  # Waiting may have hidden the extra updates.
        if self.device.type == 'cuda':
            memory = torch.cuda.max_memory_allocated(self.device)
        else:
            memory = step_memory(self.model, plan.curriculum.shape(stage.size))(micro)
        supply = Supply.of(self.runner, number, item[1])
        return StageTime(
            model=whole_step(alone),
            update=update,
            loader=loader,
            step=step,
            warm_up=max(first - alone, 0),
            validation=self._validation(stage.size, (alone - update) / count, seconds * _VALIDATION),
            memory=memory,
            extrapolated=count < micro,
            supply=supply if replay else replace(supply, replay=False),
        )

    def checkpoint(self) -> float:
        """The seconds that saving takes. Call it after a step, so that the optimizer has its state."""
        return self._timed(lambda: self.loop.checkpoint_hook.save_now(self.runner))

    def _tickets(self, plan: Plan, number: int, images: int, replay: bool) -> Iterator[Any]:
        """Endless steps of ``images``, from the middle of the stage, where the augmentation is of mean strength."""
        small = replace(plan, stages=tuple(replace(stage, total_batch_size=images) for stage in plan.stages))
        selection = self.loop.selection if replay and self.loop.selection.replays(number) else None
        # A new order each time, or files that the last phase read would come from the page cache.
        seed = time.monotonic_ns() % 2**31
        sampler = CurriculumSampler(small, Batching(images), 0, seed, self.loop.dataloader.shuffle, selection=selection)
        stage = plan.stages[number]
        # The run will find this share of its images kept decoded. Here, they are a few that come again and again.
        kept, random = self._kept_share(plan, number), np.random.default_rng(seed)
        for done in itertools.count(stage.steps // 2):
            for ticket in sampler.tickets(stage.first_step + done % stage.steps):
                again = self._familiar[ticket.indices % len(self._familiar)]
                yield replace(ticket, indices=np.where(random.random(len(again)) < kept, again, ticket.indices))

    def _kept_share(self, plan: Plan, number: int) -> float:
        """The mean over a stage. In each pass an image goes to one worker of one rank, which may have seen it."""
        stage, readers = plan.stages[number], max(self.workers, 1) * self.batching.world_size
        passes = np.linspace(stage.first_sample, stage.first_sample + stage.samples, 100) // plan.dataset_size
        return float(np.minimum(1 - (1 - 1 / readers) ** passes, self._cache_room).mean())

    def _room_in_cache(self) -> float:
        """The share of the images that a worker can keep, under the ``cache_mb`` of the pipeline."""
        loader = self.loop.dataloader
        parts = dicts_in(self.runner._train_dataloader)
        cache = KeptImages(max(part.get('cache_mb', 0) for part in parts))
        if not cache.cache_mb:
            return 0.0
        shapes = source_shapes(loader.sample(self._familiar, self.loop.step.sample_stage))
        small = [shape for shape in shapes if cache.takes(shape)]
        if not small:
            return 0.0
        needed = len(loader.dataset) * 3 * sum(map(math.prod, small)) / len(shapes)
        return len(small) / len(shapes) * min(cache.cache_mb * 2**20 / max(self.workers, 1) / needed, 1)

    def _warm_up(self, stream: Callable[[int], Iterator[Any]], micro: int) -> tuple[int, Any, float]:
        """Choose the images of a rehearsed step. Return their number, a batch, and the time of its first step."""
        count = min(micro, 2) if self.device.type == 'cpu' else micro
        while True:
            begin = self._now()
            item = next(stream(count))
            self._step(item)
            first = _largest(self._now() - begin)
            if count == micro:
                return count, item, first
            # The time of a few images is mostly overhead, so grow by what is sure to fit, and look again.
            fitting = min(int(count * _SLOW_STEP / self._timed(partial(self._step, item))), micro)
            if fitting < min(2 * count, micro):
                return count, item, first
            count = fitting

    def _step(self, item: Any, after_backward: Callable[[], None] = lambda: None) -> None:
        ticket, batch = item

        def batches() -> Iterator[Any]:
            yield ticket, copy.copy(batch)
            after_backward()

        self.runner.call_hook('before_train_iter', batch_idx=0, data_batch=batch)
        train_step(self.runner.model, self.runner.optim_wrapper, batches())
        self.runner.call_hook('after_train_iter', batch_idx=0, data_batch=batch, outputs=None)

    def _update_seconds(self, item: Any) -> float:
        marks: list[float] = []
        self._step(item, lambda: marks.append(self._now()))
        return _largest(self._now() - marks[0])

    def _validation(self, size: int, image_seconds: float, seconds: float) -> float:
        """The time of a validation at ``size``, from as many of its batches as ``seconds`` allow."""
        loop = self.runner.val_loop
        if loop is None:
            return 0.0
        passes = 2 if any(isinstance(hook, EMAHook) for hook in self.runner.hooks) else 1
        loader = loop.dataloader
        length = math.ceil(len(loader) * self.runner.world_size / self.batching.world_size)
        turn = min(max(int(_largest(loader.num_workers)), 1), length)
        estimate = _FORWARD * image_seconds * len(loader.dataset) / self.batching.world_size
        if 2 * turn * estimate / length > max(seconds, _AT_LEAST):
            return passes * estimate

        def work() -> None:
            batch = next(batches)
            with autocast(enabled=getattr(loop, 'fp16', False)):
                loop.evaluator.process(data_samples=self.runner.model.val_step(batch), data_batch=batch)

        self.runner.model.eval()
        with torch.no_grad(), self.loop.validating_at(size):
            begin = self._now()
            batches = iter(loader)
            if loader.persistent_workers:  # They start once in a run, and here they first finish the last probe's.
                begin = self._now()
            for _ in range(turn):
                work()
            first = _largest(self._now() - begin)
            rest = length - turn
            pace = self._pace(work, seconds - first, turn, limit=rest) if rest else 0.0
        for metric in loop.evaluator.metrics:
            metric.results.clear()
        return passes * (first + rest * pace)

    def _pace(self, work: Callable[[], Any], seconds: float, turn: int = 1, skip: int = 0, limit: int = 2**31) -> float:
        """The mean time of ``work``, over whole turns: the workers deliver their batches in bursts."""
        for _ in range(skip):
            work()
        begin, done, calls = self._now(), 0, min(turn, limit)
        while calls > 0:
            for _ in range(calls):
                work()
            done += calls
            elapsed = _largest(self._now() - begin)
            calls = min(int((seconds / elapsed - 1) * done / turn) * turn, 4 * done, limit - done)
        return elapsed / done

    def _timed(self, work: Callable[[], Any]) -> float:
        return self._pace(work, 0)

    def _now(self) -> float:
        if self.device.type != 'cpu':
            getattr(torch, self.device.type).synchronize()
        return time.perf_counter()


def _largest(value: float) -> float:
    """Over the ranks. Each decision rests on such values, so that all ranks take the same steps."""
    return max(all_gather_object(value))

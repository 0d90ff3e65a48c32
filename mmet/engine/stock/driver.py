"""Taking a stock loop through the stages."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import repeat
from typing import Any

from mmengine.hooks import Hook
from mmengine.runner import Runner

from mmet.core.curriculum import Batching, SampleStage, use_stage
from mmet.core.curriculum.description import changes_since, describe_run
from mmet.core.sampling.seeding import seed_step
from mmet.datasets.loading.stock_loader import StockTickets, batch_size_of
from mmet.engine.checkpoints.replicas import from_first_rank
from mmet.engine.model_parts import unwrap
from mmet.engine.planning.stage_table import format_plan, summarise_stages
from mmet.engine.planning.stock_settings import StockSettings
from mmet.errors import CheckpointError

from .preprocessors import following
from .small_objects import small_object_warning
from .trial import InputWatch, check_input, refuse_shrinkers, smallest_first, try_stages

FORMAT_VERSION = 1
#: So many samples are searched for small objects and small images before the first step.
_INSPECTED = 48


class StagesHook(Hook):
    """Sends the stage along with each batch of the user's own loader, and makes it current while the model trains.

    Attributes:
        plan: The stages, over the steps that the loop has.
        val_size: The final size, at which a stock loop always validates.
    """

    priority = 'HIGH'  # Its trial steps come before users' hooks start to watch the model.

    def __init__(self, runner: Runner, settings: StockSettings) -> None:
        loop, loader = runner.train_loop, runner.train_dataloader
        self.runner, self._model = runner, unwrap(runner.model)
        self.is_by_epoch, self._by_ratio = not hasattr(loop, 'dataloader_iterator'), settings.is_by_ratio(runner.cfg)
        self._batch_size = batch_size_of(loader)
        images, total_batch = len(loader.dataset), self._batch_size * runner.world_size
        self.plan = settings.make_plan(runner.cfg, self._model, loop.max_iters, images, total_batch)
        self.val_size = self.plan.curriculum.final_size
        if self._by_ratio:
            refuse_shrinkers(loader.dataset)
        self._tickets = StockTickets(loader, self.plan, lambda: loop.iter, self._by_ratio, not self.is_by_epoch)
        self._saved: dict[str, Any] = {}
        self._watch = InputWatch(self._model)

    def after_load_checkpoint(self, runner: Runner, checkpoint: dict) -> None:
        self._saved = checkpoint.get('meta', {}).get('curriculum') or {}

    def before_save_checkpoint(self, runner: Runner, checkpoint: dict) -> None:
        checkpoint['meta']['curriculum'] = dict(format_version=FORMAT_VERSION, run=self._describe())

    def before_train(self, runner: Runner) -> None:
        loop, curriculum = runner.train_loop, self.plan.curriculum
        if runner.iter and runner._resume:
            self._check_same_run()
        indices, warning = self._tickets.spread(self._batch_size), None
        if self._by_ratio and len(curriculum.sizes) > 1:
            many = self._tickets.spread(max(_INSPECTED, self._batch_size))
            batch = self._tickets.load(many, curriculum.sample_stage(curriculum.final_size))
            indices = many[smallest_first(batch['inputs'], len(many))[: self._batch_size]]
            warning = small_object_warning(batch.get('data_samples') or (), curriculum)
        try_stages(self._model, curriculum, partial(self._tickets.load, indices), self._in_stage, self._by_ratio)
        if runner.rank == 0:
            runner.logger.info(self._plan_text())
            if warning:
                runner.logger.warning(warning)
        done = runner.iter - runner.epoch * len(runner.train_dataloader) if self.is_by_epoch else runner.iter
        self._tickets.start(from_first_rank(lambda: runner.seed), runner.rank, skip=max(done, 0))
        self._own_step, step = vars(runner.model).get('train_step'), runner.model.train_step
        runner.model.train_step = lambda *args, **kwargs: self._step(step, *args, **kwargs)
        if not self.is_by_epoch:
            # The loop has started workers already, and on resuming it would load every batch so far to drop it.
            batches, run_iter = iter(runner.train_dataloader), loop.run_iter
            loop.dataloader_iterator, loop.run_iter = repeat(None), lambda _: run_iter(next(batches))

    def before_train_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None) -> None:
        seed_step(self._tickets.seed, runner.rank, runner.iter)

    def after_train(self, runner: Runner) -> None:
        # Stop the workers now. In the garbage collector, each would be waited for in vain.
        runner.train_dataloader._iterator = None
        vars(runner.train_loop).pop('run_iter', None)
        del runner.model.train_step
        if self._own_step is not None:
            runner.model.train_step = self._own_step

    def _step(self, train_step: Callable, *args: Any, **kwargs: Any) -> Any:
        stage = self._tickets.stage_of(self.runner.iter)
        with self._in_stage(stage), nullcontext() if self._by_ratio else self._watch:
            outputs = train_step(*args, **kwargs)
        if not self._by_ratio:  # A hook may have changed the pipeline since the trial.
            check_input(self._watch.largest, stage)
        return outputs

    @contextmanager
    def _in_stage(self, stage: SampleStage) -> Iterator[None]:
        with use_stage(stage), following(self._model, stage) if self._by_ratio else nullcontext():
            yield

    def _describe(self) -> dict[str, Any]:
        """The number of ranks may change, as under any stock loop, so the images and the batch are left out."""
        run = describe_run(self.plan)
        return {name: run[name] for name in run if name not in ('max_epochs', 'dataset size', 'total_batch_size')}

    def _check_same_run(self) -> None:
        if self._saved.get('format_version') != FORMAT_VERSION:
            cause = 'a later mmet saved the checkpoint' if self._saved else 'the checkpoint was trained without one'
            raise CheckpointError(f'Cannot resume under a curriculum, since {cause}. To start from it, use load_from.')
        if changes := changes_since(self._saved['run'], self._describe()):
            raise CheckpointError(f'Cannot resume, since the run has changed: {changes}. Restore the old values.')

    def _plan_text(self) -> str:
        plan = self.plan
        share = sum(stage.steps * stage.image_cost for stage in plan.stages) / plan.steps
        return (
            f'The plan:\n{format_plan(summarise_stages(plan, Batching(self._batch_size, self.runner.world_size)))}\n'
            f'By their pixels, these {plan.steps:,} steps cost {share:.0%} of as many at full size: a saving of '
            f'{1 / share:.2f}x.'
        )

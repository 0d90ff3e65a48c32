"""The training loop that follows a plan."""

from __future__ import annotations

import signal
import time
from collections.abc import Sequence
from itertools import chain
from typing import Any

from mmengine.dist import barrier, broadcast_object_list
from mmengine.registry import LOOPS
from mmengine.runner import BaseLoop, EpochBasedTrainLoop
from mmengine.runner.utils import calc_dynamic_intervals

from mmet.config_tree import find_parts, full_magnitude
from mmet.curriculum import Plan, Step
from mmet.datasets import CurriculumSampler, ReplayBufferDataset
from mmet.datasets.loading.infobatch import InfoBatch
from mmet.datasets.loading.loader import CurriculumLoader
from mmet.datasets.loading.seeding import seed_step
from mmet.datasets.loading.workers import shielded_workers
from mmet.engine.checkpoints.hook import SafeCheckpointHook
from mmet.engine.checkpoints.same_run import check_same_run, describe_run
from mmet.engine.hooks.history import HistoryHook
from mmet.engine.hooks.progress import ProgressHook
from mmet.engine.model_parts import unwrap
from mmet.engine.planning.preflight import check_sizes, plan_warnings
from mmet.engine.planning.settings import PlanSettings, default_total_batch, make_batching
from mmet.engine.planning.stage_table import format_plan, summarise_stages
from mmet.errors import CheckpointError, SetupError

from .feed import StepFeed
from .guard import Guard
from .sample_losses import SampleLosses
from .step import compile_backbone, train_step
from .stock_runner import find_scheduler_hook, refuse_unsupported, take_over_accumulation
from .val_size import validating_at


@LOOPS.register_module()
class CurriculumTrainLoop(EpochBasedTrainLoop):
    """Trains on small, weakly augmented images first, and on full ones last.

    Under ``'et++'`` and explicit stages, an epoch is an equivalent epoch: the compute of one pass at the final
    size. Under ``'et'`` and ``'baseline'`` it is a pass. An iteration is one optimizer step; hooks get its
    first micro-batch.

    Args:
        runner: The Runner.
        dataloader: The config of the training loader, over any dataset. Its ``batch_size`` is what fits on one
            rank at the final size.
        max_epochs: The budget. It may be a fraction.
        curriculum: ``'et++'``, ``'et'``, ``'baseline'``, or a list of ``dict(share=..., size=...)``. A stage with
            a ``total_batch_size`` of its own gets the square-root LR rule.
        final_size: The side of a full image.
        cost: What an image costs: ``'pixels'``, or ``'flops'`` as measured on the model.
        total_batch_size: The images of one optimizer step. Default: ``batch_size`` x ranks x the optimizer's
            ``accumulative_counts``; on resuming, the checkpoint's.
        share_of: Whether shares and epochs count ``'compute'`` or ``'passes'``. Default: as above.
        ramp: Whether RandAugment's magnitude rises with progress. Default: except under ``'baseline'``.
        min_size: Lifts the sizes of a preset that are below it.
        max_lr: The cap on the peak LR under the square-root rule.
        baseline_epochs: The run that ``mmet plan`` compares with.
        infobatch: The arguments of InfoBatch, ``dict(prune_prob=0.5, stop=0.875)``, to turn it on.
        val_begin: The first epoch to validate after.
        val_interval: The epochs between validations.
        dynamic_intervals: Pairs of an epoch and the ``val_interval`` from there on.
    """

    def __init__(
        self,
        runner: Any,
        dataloader: Any,
        max_epochs: float,
        curriculum: str | Sequence[Any] = 'et++',
        final_size: int = 224,
        cost: str = 'pixels',
        total_batch_size: int | None = None,
        share_of: str | None = None,
        ramp: bool | None = None,
        min_size: int | None = None,
        max_lr: float | None = None,
        baseline_epochs: float | None = None,
        infobatch: dict | None = None,
        val_begin: int = 1,
        val_interval: int = 1,
        dynamic_intervals: list[tuple[int, int]] | None = None,
    ) -> None:
        self.settings = PlanSettings(
            max_epochs,
            curriculum,
            final_size,
            cost,
            total_batch_size,
            share_of,
            ramp,
            min_size,
            max_lr,
            baseline_epochs,
        )
        self.model = unwrap(runner.model)
        self.scheduler_hook = find_scheduler_hook(runner)
        refuse_unsupported(runner)
        self.settings.make_curriculum(self.model)  # Its errors need not wait for the dataset's index.
        if not val_interval > 0:
            raise SetupError(f'val_interval must be above 0, not {val_interval!r}. To skip it, use --no-validate.')
        BaseLoop.__init__(self, runner, CurriculumLoader(dataloader))
        dataset = self.dataloader.dataset
        runner.visualizer.dataset_meta = getattr(dataset, 'metainfo', None)

        self.batching = make_batching(self.dataloader.batch_size, runner.world_size)
        self._optim_config = runner.optim_wrapper
        self._follow(self._make_plan(default_total_batch(self.batching, runner.optim_wrapper)))
        self.n_buffer = dataset.by_stage(len(self.plan.stages)) if isinstance(dataset, ReplayBufferDataset) else None
        if infobatch is not None and self.n_buffer is not None:
            raise SetupError('infobatch and ReplayBufferDataset both choose the samples of a step: use one.')
        self.infobatch = None if infobatch is None else InfoBatch(len(dataset), **infobatch)
        self._sample_losses = None if infobatch is None else SampleLosses(self.model)
        self._exact_crop = bool(getattr(self.model.data_preprocessor, 'low_freq_crop', False)) or any(
            find_parts(dataloader, 'LowFreqCrop')
        )

        self.val_begin, self.val_interval = val_begin, val_interval
        self.dynamic_milestones, self.dynamic_intervals = calc_dynamic_intervals(val_interval, dynamic_intervals)
        self.stop_training = False
        self.step: Step = self.plan.step(0)
        self._epoch = self._iter = self._trained = self._validated = 0
        self._in_epoch = False
        self._compute = 0.0
        self._started = time.perf_counter()
        self._loaded: dict | None = None

        take_over_accumulation(runner, self.plan.total_batch_size)
        self.scheduler_hook.attach(self)
        self.checkpoint_hook = SafeCheckpointHook.install(runner)
        runner.register_hook(ProgressHook(full_magnitude(dataloader)))
        runner.register_hook(HistoryHook())
        if self.plan.curriculum.ramp and any(find_parts(dataloader, 'RandAugment')):
            runner.logger.warning('RandAugment keeps its full magnitude. For the ramp, use CurriculumRandAugment.')

    @property
    def val_size(self) -> int:
        """The size of the last step, at which the model is validated."""
        return self.plan.step(max(self._trained - 1, 0)).size

    def run(self) -> Any:
        """Train to the end of the plan, and return the model."""
        self._prepare()
        loaders = self.dataloader.torch_loader, getattr(self.runner.val_loop, 'dataloader', None)
        with self._guard.catching_sigterm(), shielded_workers(*loaders):
            self.runner.call_hook('before_train')
            self._train()
            self.runner.call_hook('after_train')
        return self.runner.model

    def train_until(self, steps: int) -> None:
        """Go on until ``steps`` steps are done, ending and validating each epoch on the way."""
        while self._epoch < self._max_epochs and not self.stop_training:
            first, end = self.plan.steps_at(self._epoch), self.plan.steps_at(self._epoch + 1)
            if not self._in_epoch:
                self._in_epoch, self.dataloader.length = True, end - first
                self.runner.call_hook('before_train_epoch')
            self.runner.model.train()
            while self._iter < min(end, steps):
                self._run_step(self._iter - first)
            if self._iter < end:
                return
            self._guard.check_weights(self.model, self._iter)
            self.runner.call_hook('after_train_epoch')
            self._epoch, self._in_epoch = self._epoch + 1, False
            self._validate_if_due()

    def validate(self) -> dict:
        """Run the validation loop at the current size, and return its metrics."""
        self._validated = self._iter
        if self.val_size == self.plan.curriculum.final_size:
            return self.runner.val_loop.run()
        with validating_at(self.model, self.val_size, self._exact_crop):
            return self.runner.val_loop.run()

    def spent(self) -> dict[str, float]:
        """The current size, and the share of the budget, the equivalent epochs and the seconds used so far."""
        return dict(
            size=self.val_size,
            progress=self.plan.progress(self._trained),
            compute=self._compute,
            wall_time=time.perf_counter() - self._started,
        )

    def state_dict(self) -> dict[str, Any]:
        """What a checkpoint holds of the loop."""
        return dict(
            **self.spent(),
            final_size=self.plan.curriculum.final_size,
            total_batch_size=self.plan.total_batch_size,
            validated=self._validated,
            run=self._describe(),
            schedule=self.scheduler_hook.state_dict(),
            infobatch=self.infobatch and self.infobatch.state_dict(),
        )

    def note_checkpoint(self, checkpoint: dict) -> None:
        """Keep the loop's state from a checkpoint that is being loaded, in case the Runner resumes from it."""
        state = checkpoint.get('meta', {}).get('mmet', {})
        self._loaded = state if 'run' in state and 'optimizer' in checkpoint else None
        if self.runner._resume:
            self._adopt_plan()

    def check_resume(self, state: dict[str, Any]) -> None:
        """Refuse a checkpoint of another plan."""
        check_same_run(state['run'], self._describe())

    def check_sizes(self, sizes: Sequence[int]) -> None:
        """Refuse a size at which the pipeline or the model does not work."""
        check_sizes(self.model, self.dataloader, sizes, self.plan.curriculum.final_size)

    def _train(self) -> None:
        if self._epoch and self._iter == self.plan.steps_at(self._epoch) != self._validated:
            self._validate_if_due()  # The run was stopped between an epoch's checkpoint and its validation.
        self.train_until(self.plan.steps)

    def _run_step(self, batch_idx: int) -> None:
        runner, step = self.runner, self.plan.step(self._iter)
        self.step, self.dataloader.stage = step, step.sample_stage
        batches = self.feed.next_step()
        first = next(batches)
        seed_step(self._seed, runner.rank, step.index)
        runner.call_hook('before_train_iter', batch_idx=batch_idx, data_batch=first[1])
        outputs = train_step(runner.model, runner.optim_wrapper, chain([first], batches), self._sample_losses)
        images = step.total_batch_size
        if self.infobatch and self._sample_losses:
            indices, losses = self._sample_losses.gather(self._guard.group)
            self.infobatch.record(indices, losses)
            images = len(indices)
        self._compute += images * self.plan.stages[step.stage].image_cost / self.plan.dataset_size
        self._trained = step.index + 1
        runner.call_hook('after_train_iter', batch_idx=batch_idx, data_batch=first[1], outputs=outputs)
        self._iter += 1
        logged = runner.message_hub.log_scalars.get('train/loss')  # Already on the host, unlike `outputs`.
        if self._guard.after_step(float(outputs['loss']) if logged is None else logged.current(), self._iter):
            self._save_and_exit()

    def _save_and_exit(self) -> None:
        self._guard.check_weights(self.model, self._iter)
        path = self.checkpoint_hook.save_now(self.runner)
        self.runner.logger.warning(f'Stopped by SIGTERM after step {self._iter}. --resume goes on from {path}.')
        barrier()  # The launcher ends all ranks when the first one exits.
        raise SystemExit(128 + signal.SIGTERM)

    def _validate_if_due(self) -> None:
        self._decide_current_val_interval()
        due = self._epoch >= self.val_begin and self._epoch % self.val_interval == 0
        if self.runner.val_loop is not None and (due or self._epoch == self._max_epochs):
            self.validate()

    def _prepare(self) -> None:
        runner = self.runner
        elapsed = self._resume() if self._iter else 0.0
        make_batching(self.batching.batch_size, runner.world_size, self.plan)
        self.check_sizes(self.plan.curriculum.sizes)
        if runner.rank == 0:
            runner.logger.info(f'The plan:\n{format_plan(summarise_stages(self.plan, self.batching))}')
            for warning in plan_warnings(self.model, self.plan):
                runner.logger.warning(warning)
        if runner.cfg.get('compile'):
            compile_backbone(self.model, runner.cfg.compile)
        seed = [runner.seed]  # Only now is it the checkpoint's; and diff_rank_seed must not split the order.
        broadcast_object_list(seed)
        self._seed = seed[0]
        sampler = CurriculumSampler(
            self.plan,
            self.batching,
            runner.rank,
            self._seed,
            self.dataloader.shuffle,
            self.n_buffer,
            self.infobatch,
        )
        self.feed = StepFeed(self.dataloader, sampler, self._iter)
        self._guard = Guard()
        self._started = time.perf_counter() - elapsed

    def _resume(self) -> float:
        state = self._adopt_plan()
        self._trained, self._validated, self._compute = self._iter, state['validated'], state['compute']
        self.scheduler_hook.load_state_dict(state['schedule'])
        if self.infobatch:
            self.infobatch.load_state_dict(state['infobatch'])
        return state['wall_time']

    def _adopt_plan(self) -> dict[str, Any]:
        """Keep the checkpoint's total batch where the config leaves it to the ranks, and compare the plans."""
        if self._loaded is None:
            raise CheckpointError(
                'Cannot resume: the checkpoint has no optimizer state from CurriculumTrainLoop. Resume from an '
                'epoch_N.pth or iter_N.pth of this run, or start a new run from these weights with load_from.'
            )
        batch = self._loaded['total_batch_size']
        if self.settings.total_batch_size is None and batch != self.plan.total_batch_size:
            self.runner.logger.info(f"Keeping the checkpoint's total batch of {batch}.")
            self._follow(self._make_plan(batch))
        self.check_resume(self._loaded)
        return self._loaded

    def _make_plan(self, default_batch: int) -> Plan:
        size = len(self.dataloader.dataset)
        return self.settings.make_plan(self.model, size, default_batch, self._optim_config, self.runner.auto_scale_lr)

    def _follow(self, plan: Plan) -> None:
        self.plan, self._max_epochs, self._max_iters = plan, plan.epochs, plan.steps
        self.dataloader.length = plan.steps_per_pass

    def _describe(self) -> dict[str, Any]:
        return describe_run(
            self.plan,
            cost=self.settings.cost,
            schedule_epochs=self.scheduler_hook.schedule_epochs or self.plan.budget,
            n_buffer=self.n_buffer,
            infobatch=self.infobatch and [self.infobatch.prune_prob, self.infobatch.stop],
        )

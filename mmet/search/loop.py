"""The training loop, stopped where a trial needs it to stop."""

from __future__ import annotations

from typing import Any

from mmengine.registry import LOOPS

from mmet.engine.loop.train_loop import CurriculumTrainLoop

STAGE_CHECKPOINT = 'stage.pth'


@LOOPS.register_module()
class SearchTrialLoop(CurriculumTrainLoop):
    """Follows a plan as `CurriculumTrainLoop` does, and validates into ``metrics`` where the trial ends.

    Args:
        stage: The stage on trial, from 1. The state at its end is saved as ``stage.pth``, and the trial
            runs on into the next stages for the fine-tune. None trains the whole plan.
        finetune_epochs: The fine-tune, in equivalent epochs: at least one step, at most to the plan's end.
        **kwargs: The arguments of `CurriculumTrainLoop`.
    """

    def __init__(self, stage: int | None = None, finetune_epochs: float = 0.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.stage = stage
        self.metrics: dict[str, Any] = {}
        self.signalled = False  # Whether SIGTERM came after the last step, too late to stop this trial.
        self.first_step, self.end_step = 0, self.plan.steps
        if stage is not None:
            following = self.plan.stages[stage]
            end = self.plan.steps_at(following.first_epoch + finetune_epochs)
            self.first_step = self.plan.stages[stage - 1].first_step
            self.end_step = max(end, following.first_step + 1)

    def check_resume(self, state: dict[str, Any]) -> None:
        """Accept the previous winner's checkpoint, whose plan is this one up to the stage on trial."""
        self.state.check_same_run(state, None if self.stage is None else self.stage - 1)

    def _train(self) -> None:
        # An epoch that ends within a step of a stage's end may end at another step in the winner's plan.
        while self.plan.steps_at(self._epoch) > self._iter:
            self._epoch -= 1
        if self.stage is not None and self._iter <= (stage_end := self.plan.stages[self.stage - 1].end_step):
            self._train_and_check(stage_end)
            self.runner.save_checkpoint(
                self.runner.work_dir,
                STAGE_CHECKPOINT,
                save_param_scheduler=self.runner.param_schedulers is not None,
                meta=dict(epoch=self._epoch, iter=self._iter),
            )
        self._train_and_check(self.end_step)
        self.metrics = self.validate()
        self.signalled = self.guard.after_step(0.0, self._iter)

    def _train_and_check(self, steps: int) -> None:
        self.train_until(steps)
        self.guard.check_weights(self.model, self._iter)

    def _validate_if_due(self) -> None:
        schedulers = self.runner.param_schedulers or ()
        if any(getattr(scheduler, 'need_val_args', False) for scheduler in schedulers):
            super()._validate_if_due()

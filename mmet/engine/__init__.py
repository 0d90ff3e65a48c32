"""Loops, hooks and launching."""

from .checkpoints.hook import SafeCheckpointHook
from .hooks.scheduling import CurriculumParamSchedulerHook
from .loop.train_loop import CurriculumTrainLoop

__all__ = ['CurriculumParamSchedulerHook', 'CurriculumTrainLoop', 'SafeCheckpointHook']

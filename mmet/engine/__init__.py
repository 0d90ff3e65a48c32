"""Loops, hooks and launching."""

from .checkpoints.hook import SafeCheckpointHook
from .hooks.schedulers.stagewise import StagewiseCosineLR
from .hooks.scheduling import CurriculumParamSchedulerHook
from .hooks.stretching import StretchedParamSchedulerHook
from .loop.train_loop import CurriculumTrainLoop

__all__ = [
    'CurriculumParamSchedulerHook',
    'CurriculumTrainLoop',
    'SafeCheckpointHook',
    'StagewiseCosineLR',
    'StretchedParamSchedulerHook',
]

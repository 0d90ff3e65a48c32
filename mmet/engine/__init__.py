"""Loops, hooks and launching."""

from .checkpointing import SafeCheckpointHook
from .loop import CurriculumTrainLoop
from .scheduling import CurriculumParamSchedulerHook

__all__ = ['CurriculumParamSchedulerHook', 'CurriculumTrainLoop', 'SafeCheckpointHook']

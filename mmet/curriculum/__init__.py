"""Curricula and plans: plain arithmetic, with no torch or mmengine."""

from .context import SampleStage, current_stage, use_stage

__all__ = ['SampleStage', 'current_stage', 'use_stage']

"""Training from Python."""

from .outcome import TrainResult
from .training import train

__all__ = ['TrainResult', 'train']

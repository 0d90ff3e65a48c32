"""Making a mistake in a config or in the data show before the first step, as one message."""

from .explaining import explaining_mistakes
from .hook import checking_first

__all__ = ['checking_first', 'explaining_mistakes']

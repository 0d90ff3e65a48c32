"""Making a mistake in a config or in the data show before the first step, as one message."""

from .hook import checking_first
from .mistakes import explaining_mistakes

__all__ = ['checking_first', 'explaining_mistakes']

"""Reading any source once from front to back, in bounded memory, as ``mmet pack`` does."""

from .base import Record, Stream
from .source import FoundClasses, Source, open_source

__all__ = ['FoundClasses', 'Record', 'Source', 'Stream', 'open_source']

"""Searching for a curriculum: the paper's Algorithms 1 and 2, and the trials that they run."""

from .algorithms import greedy_search, sequential_search
from .session import Search
from .space import SearchSettings

__all__ = ['Search', 'SearchSettings', 'greedy_search', 'sequential_search']

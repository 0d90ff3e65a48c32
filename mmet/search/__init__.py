"""Searching for a curriculum: the paper's Algorithms 1 and 2, and the trials that they run."""

from .algorithms import greedy_search, sequential_search

__all__ = ['greedy_search', 'sequential_search']

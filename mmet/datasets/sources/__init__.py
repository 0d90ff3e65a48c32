"""Datasets on disk."""

from .fine_grained import NABirds, StanfordDogs
from .folder import FolderDataset

__all__ = ['FolderDataset', 'NABirds', 'StanfordDogs']

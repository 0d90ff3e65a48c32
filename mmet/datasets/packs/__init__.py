"""Packs: a dataset in a few large files, with small copies of its images for the early stages."""

from .dataset import PackedDataset
from .manifest import PackError, is_pack, pack_splits
from .packing import make_pack

__all__ = ['PackError', 'PackedDataset', 'is_pack', 'make_pack', 'pack_splits']

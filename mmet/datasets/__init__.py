"""The input path: datasets on disk, transforms, the sampler and the loader."""

from . import packs, sources, transforms
from .loading.replay import ReplayBufferDataset
from .loading.sampler import CurriculumSampler

__all__ = ['CurriculumSampler', 'ReplayBufferDataset', 'packs', 'sources', 'transforms']

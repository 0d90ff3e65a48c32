"""Reading, checking, converting and exporting checkpoints."""

from .pretrained import PretrainedBackbone
from .reading import find_weights, read_checkpoint

__all__ = ['PretrainedBackbone', 'find_weights', 'read_checkpoint']

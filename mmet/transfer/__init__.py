"""What the COCO and ADE20K configs need beyond their toolboxes. Pre-training does not import it."""

from .loop import SeekingIterBasedTrainLoop
from .requirements import require

__all__ = ['SeekingIterBasedTrainLoop', 'require']

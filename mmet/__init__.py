"""EfficientTrain++ for OpenMMLab. Importing the package registers all of its parts."""

from . import compat

with compat.quiet_imports():
    from . import curriculum, datasets, engine, functional, models, weights

from .version import __version__

compat.moved.keep_old_paths()

__all__ = ['__version__', 'curriculum', 'datasets', 'engine', 'functional', 'models', 'weights']

"""EfficientTrain++ for OpenMMLab. Importing the package registers all of its parts."""

import importlib
from typing import Any

from . import compat

with compat.quiet_imports():
    from . import curriculum, datasets, engine, functional, models, weights

from .version import __version__

compat.moved.keep_old_paths()

__all__ = ['__version__', 'curriculum', 'datasets', 'engine', 'functional', 'models', 'predict', 'train', 'weights']

# These load on first use, so that a config's `custom_imports` does not pay for them.
_FUNCTIONS = {'predict': 'mmet.inference', 'train': 'mmet.api'}


def __getattr__(name: str) -> Any:
    if name not in _FUNCTIONS:
        raise AttributeError(f'module {__name__!r} has no attribute {name!r}')
    return getattr(importlib.import_module(_FUNCTIONS[name]), name)

"""EfficientTrain++ for OpenMMLab. Importing the package registers all of its parts."""

import importlib
from typing import Any

from .startup import is_the_command, load_parts
from .version import __version__

__all__ = ['__version__', 'curriculum', 'datasets', 'engine', 'functional', 'models', 'predict', 'train', 'weights']

# These load on first use, so that a config's `custom_imports` does not pay for them.
_FUNCTIONS = {'predict': 'mmet.inference', 'train': 'mmet.api'}


def __getattr__(name: str) -> Any:
    if name not in _FUNCTIONS:
        raise AttributeError(f'module {__name__!r} has no attribute {name!r}')
    return getattr(importlib.import_module(_FUNCTIONS[name]), name)


if not is_the_command():  # That loads them once its flags are parsed, so its help need not wait for torch.
    load_parts()

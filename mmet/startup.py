"""Loading the package's parts, which takes seconds, and knowing when that can wait."""

from __future__ import annotations

import functools
import importlib
import sys
from pathlib import PurePath

_PARTS = ('curriculum', 'datasets', 'engine', 'functional', 'models', 'weights')


@functools.cache
def load_parts() -> None:
    """Import torch and OpenMMLab, and register all of mmet's parts."""
    compat = importlib.import_module('mmet.compat')  # First: it is what lets MMPretrain import beside Transformers.
    with compat.quiet_imports():
        for part in _PARTS:
            importlib.import_module(f'mmet.{part}')
    compat.moved.keep_old_paths()


def is_the_command() -> bool:
    """Whether this process was started as ``mmet`` or ``python -m mmet``. A worker that it spawns was not."""
    words = getattr(sys, 'orig_argv', None) or importlib.import_module('psutil').Process().cmdline()  # Python 3.9
    arguments = getattr(sys, 'argv', [''])
    return len(words) > len(arguments) and PurePath(words[-len(arguments)]).name in ('mmet', 'mmet.exe')

"""Saying what to install, before a toolbox fails to import."""

from __future__ import annotations

import importlib
import importlib.util

from mmet.errors import SetupError

# The modules that each toolbox needs, with the names that pip knows them by.
NEEDS = {
    'mmdet': {'mmdet': 'mmdet'},
    'mmseg': {'mmseg': 'mmsegmentation', 'ftfy': 'ftfy', 'regex': 'regex'},
}


def require(toolbox: str) -> None:
    """Raise a :class:`SetupError` unless ``'mmdet'`` or ``'mmseg'`` has all that it needs."""
    lacking = [package for module, package in NEEDS[toolbox].items() if not _is_installed(module)]
    try:
        importlib.import_module('mmcv._ext')
    except ModuleNotFoundError:
        lacking.append('a compiled mmcv')
    except ImportError as error:
        lacking.append(f'an mmcv compiled for this torch ({error})')
    if lacking:
        raise SetupError(
            f'This config needs {" and ".join(lacking)}. Run `make transfer` in the mmet checkout, or '
            "`pip install '.[transfer]'` and then `python tools/install_mmcv.py`."
        )


def _is_installed(module: str) -> bool:
    try:
        return importlib.util.find_spec(module) is not None
    except ImportError:
        return False

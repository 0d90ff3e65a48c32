"""Importing the OpenMMLab stack without its deprecation notices."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def quiet_imports() -> Iterator[None]:
    """Hide the warnings that mmengine and MMPretrain set off, on import, in current torch.

    Remove when ``python -W error -c "import mmpretrain.models"`` passes.
    """
    with warnings.catch_warnings():
        warnings.simplefilter('ignore')
        yield

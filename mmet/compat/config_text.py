"""Reading a config that an editor on Windows has saved."""

from __future__ import annotations

import codecs
from contextlib import AbstractContextManager
from typing import IO, Any
from unittest import mock


def honouring_byte_order_marks() -> AbstractContextManager:
    """Inside, mmengine reads a config in the encoding that its byte-order mark names.

    mmengine reads plain UTF-8 only, and takes the mark for a syntax error. Remove when it detects one.
    """
    return mock.patch('mmengine.config.config.open', _open, create=True)


def _open(path: Any, mode: str = 'r', **kwargs: Any) -> IO:
    if mode == 'r':
        with open(path, 'rb') as file:
            utf16 = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        kwargs['encoding'] = 'utf-16' if utf16 else 'utf-8-sig'
    return open(path, mode, **kwargs)

"""Keeping large indexes between runs.

An index is stored with the time stamps of every folder or list that went into it, and is used only
while all of them are unchanged. It is mapped, not read, so the ranks and workers of a machine share
one copy.
"""

from __future__ import annotations

import hashlib
import json
import logging
import os
import time
import zlib
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from mmengine.logging import print_log

from mmet.files import atomic_write

from .file_lock import taking_turns
from .index import FileIndex, Tag

FORMAT_VERSION = 1
#: Smaller indexes are quick enough to build each time.
MIN_FILES = 50_000
#: File systems stamp times coarsely: what changed this recently could change again under the same stamp.
SETTLE_SECONDS = 2.0

_ARRAYS = ('offsets', 'tag_ids', 'names')
_ALIGNMENT = 8

Watch = Callable[[str], None]
Build = Callable[[Watch], FileIndex]

_T = TypeVar('_T')
_REMEMBERED: dict[Hashable, tuple[dict[str, list[int]], Any]] = {}
_MOST_REMEMBERED = 8


def cache_dir() -> Path:
    """Return the folder of the indexes. It is never in the data folder, which may be read-only."""
    user_cache = os.environ.get('XDG_CACHE_HOME') or '~/.cache'
    return Path(os.path.expanduser(os.environ.get('MMET_CACHE_DIR') or f'{user_cache}/mmet')) / 'index'


def cached_index(key: str, build: Build) -> FileIndex:
    """Return the stored index for ``key`` if it is current; else build it, in one process if it can be stored.

    Args:
        key: Names the source, and every option that changes its index.
        build: Makes the index. It calls its argument with each folder or file before reading it.
    """
    path = cache_dir() / f'{hashlib.sha256(os.fsencode(key)).hexdigest()[:32]}.index'
    if (index := _load(path)) is not None:
        return index
    with taking_turns(path) as let_others_start:
        if (index := _load(path)) is not None:
            return index
        settled = time.time_ns() - int(SETTLE_SECONDS * 1e9)
        stamps: dict[str, list[int]] = {}
        can_be_stored = True

        def watch(source: str) -> None:
            nonlocal can_be_stored
            stamps[os.path.abspath(source)] = stamp = _stamp(source)
            if not 0 < stamp[0] < settled:  # Mounted object stores that keep no times give 0.
                can_be_stored = False
                let_others_start()

        index = build(watch)
        if len(index) < MIN_FILES or not can_be_stored:
            return index
        try:
            _store(path, index, stamps)
        except OSError as error:
            message = f'Cannot keep the index of {len(index):,} files ({error}). Set MMET_CACHE_DIR.'
            print_log(message, 'current', logging.WARNING)
    return _load(path) or index


def remembered(key: Hashable, build: Callable[[Watch], _T]) -> _T:
    """Like :func:`cached_index`, for any result, but only within this process."""
    with suppress(KeyError, OSError):
        stamps, result = _REMEMBERED[key]
        if all(_stamp(source) == stamp for source, stamp in stamps.items()):
            return result
    settled = time.time_ns() - int(SETTLE_SECONDS * 1e9)
    stamps = {}
    result = build(lambda source: stamps.update({os.path.abspath(source): _stamp(source)}))
    if stamps and all(0 < stamp[0] < settled for stamp in stamps.values()):
        if len(_REMEMBERED) >= _MOST_REMEMBERED:
            _REMEMBERED.clear()
        _REMEMBERED[key] = stamps, result
    return result


def _stamp(source: str) -> list[int]:
    """The change time comes first: unlike the modification time, no copy or archiver can set it back."""
    status = os.stat(source)
    return [status.st_ctime_ns, status.st_mtime_ns, status.st_size]


def _store(path: Path, index: FileIndex, stamps: dict[str, list[int]]) -> None:
    """Write one line of JSON, the arrays, and a checksum of both."""
    arrays = [getattr(index, name) for name in _ARRAYS]
    header = {
        'format_version': FORMAT_VERSION,
        'stamps': stamps,
        'tags': [astuple(tag) for tag in index.tags],
        'notes': index.notes,
        'arrays': [(array.dtype.str, array.nbytes) for array in arrays],
    }
    line = np.frombuffer(f'{json.dumps(header)}\n'.encode(), np.uint8)
    checksum = 0
    with atomic_write(path) as file:
        for part in [line.data, *(array.data for array in arrays)]:
            for chunk in (part, bytes(-part.nbytes % _ALIGNMENT)):
                file.write(chunk)
                checksum = zlib.crc32(chunk, checksum)
        file.write(checksum.to_bytes(4, 'little'))


def _load(path: Path) -> FileIndex | None:
    """Return None for an index that is absent, stale, damaged or of another format."""
    try:
        with open(path, 'rb') as file:
            header = json.loads(file.readline())
            start = file.tell()
            if header['format_version'] != FORMAT_VERSION:
                return None
            if any(_stamp(source) != stamp for source, stamp in header['stamps'].items()):
                return None
            data = np.asarray(np.memmap(file, np.uint8, 'r'))
    except (OSError, ValueError, LookupError, TypeError):
        return None
    if zlib.crc32(data[:-4].data).to_bytes(4, 'little') != data[-4:].tobytes():
        return None
    arrays = {}
    for name, (dtype, size) in zip(_ARRAYS, header['arrays']):
        start += -start % _ALIGNMENT
        arrays[name] = data[start : start + size].view(dtype)
        start += size
    return FileIndex(**arrays, tags=tuple(Tag(*tag) for tag in header['tags']), notes=tuple(header['notes']))

"""Finding the files that have the same bytes, while reading as little as will tell."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

_SAMPLE_BYTES = 4096
_THREADS = 8  # They wait for the disk or the network, not for a core.
_FILES_AT_ONCE = 256


def file_keys(path_of: Callable[[int], str], count: int) -> np.ndarray:
    """Return a number for each of ``count`` files, which is equal for those with the same bytes.

    Only files of equal size are opened, and only those with the same middle are read whole.
    """
    keys = np.zeros(count, np.uint64)

    def fill(rows: np.ndarray, look: Callable[[str], bytes]) -> None:
        for row in rows.tolist():
            try:
                seen = look(path_of(row))
            except OSError:  # It is reported when it is loaded.
                seen = b'unreadable %d' % row
            keys[row] = int.from_bytes(hashlib.blake2b(keys[row].tobytes() + seen, digest_size=8).digest(), 'little')

    with ThreadPoolExecutor(_THREADS) as threads:
        for look in (_size, _middle, _digest):
            _, groups, counts = np.unique(keys, return_inverse=True, return_counts=True)
            alike = np.flatnonzero(counts[groups] > 1)
            parts = np.array_split(alike, len(alike) // _FILES_AT_ONCE + 1)
            list(threads.map(fill, parts, [look] * len(parts)))
    return keys


def _size(path: str) -> bytes:
    return b'%d' % os.path.getsize(path)


def _middle(path: str) -> bytes:
    with open(path, 'rb', buffering=0) as file:
        file.seek(file.seek(0, os.SEEK_END) // 2)
        return file.read(_SAMPLE_BYTES)


def _digest(path: str) -> bytes:
    digest = hashlib.blake2b()
    with open(path, 'rb') as file:
        while chunk := file.read(1 << 20):
            digest.update(chunk)
    return digest.digest()

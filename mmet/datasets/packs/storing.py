"""Appending images to an unfinished pack, so that a kill at any moment loses only the last seconds.

Files are only ever appended to. The manifest holds each one's length and checksum as of its last save, and
whatever lies past that length is cut off when packing goes on.
"""

from __future__ import annotations

import os
import struct
import zlib
from contextlib import suppress
from typing import IO

import numpy as np

from mmet.datasets.sources.index import folder_order
from mmet.datasets.sources.streams import Record, Source

from .encoding import Encoded
from .index import draft_files, file_index, index_file, map_index, write_array, write_index
from .manifest import UNREADABLE, Manifest, data_file

#: The most that a pack may take, over the bytes of its originals.
MAX_RATIO = 1.5
# Of that, these bytes are kept for the manifest, and these for each class in it.
_MANIFEST_BYTES, _CLASS_BYTES = 2048, 256


class PackStore:
    """The files of an unfinished pack, open for appending.

    Args:
        folder: The pack.
        manifest: Its manifest, which is kept up to date.
    """

    def __init__(self, folder: str, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        self._files: dict[str, IO[bytes]] = {}
        self._tag_ids = {
            split: {tag: number for number, tag in enumerate(state.tags)} for split, state in manifest.splits.items()
        }
        manifest.check_sizes(folder)
        for name, (size, _) in manifest.files.items():
            os.truncate(os.path.join(folder, name), size)

    def add(self, split: str, record: Record, image: Encoded) -> None:
        """Store an image. An unreadable one keeps its row, so that the others keep their places."""
        state, tag_ids = self.manifest.splits[split], self._tag_ids[split]
        if record.tag not in tag_ids:
            tag_ids[record.tag] = len(state.tags)
            state.tags.append(record.tag)
        if image.fault:
            state.unreadable += 1
            line = ' '.join(f'{split}/{record.name}: {image.fault}'.splitlines())
            self._append(UNREADABLE, f'{line}\n'.encode(errors='backslashreplace'))
        rows, names = draft_files(split)
        name_end = sum(self._append(names, _name_bytes(record.name)))
        row = [tag_ids[record.tag], name_end, *image.shape, *self._put(data_file(split), image.original)]
        for level, side in enumerate(self.manifest.sides):
            copy = image.copies[level] if image.copies else b''
            # A larger copy must leave room for the small ones of the next images, which are read the most.
            if copy and len(copy) * (1 + level) <= self._room(record.progress):
                state.copies[level] += 1
                row += self._put(data_file(split, side), copy)
            else:
                row += 0, 0, 0
        self._append(rows, struct.pack(f'<{len(row)}Q', *row))
        state.count += 1
        state.after, state.progress = list(record.after), record.progress

    def save(self) -> None:
        """Make all that has been added last: first the data, then the manifest that counts it."""
        for file in self._files.values():
            file.flush()
            os.fsync(file.fileno())
        self.manifest.save(self.folder)

    def finish(self, source: Source) -> None:
        """Label the images, write the indexes, and mark the pack as finished."""
        manifest = self.manifest
        self.save()
        found = source.classes(list(dict.fromkeys(tag for state in manifest.splits.values() for tag in state.tags)))
        manifest.classes, manifest.words = list(found.names), list(found.words)
        for split, state in manifest.splits.items():
            state.labels = [int(found.labels[tag]) for tag in state.tags] if found.names else []
            self._write_index(split, is_ordered=source.splits[split].ordered)
        manifest.finished = True
        self.save()
        self.close()
        remove_drafts(self.folder, manifest)

    def close(self) -> None:
        """Close the files. What was added since the last save does not count."""
        while self._files:
            with suppress(OSError):
                self._files.popitem()[1].close()

    def _write_index(self, split: str, is_ordered: bool) -> None:
        state, name = self.manifest.splits[split], index_file(split)
        for draft in draft_files(split):
            self.manifest.check_contents(self.folder, draft)
            del self.manifest.files[draft]

        def write(data: bytes) -> None:
            self._append(name, data)

        write_index(self.folder, split, state, self.manifest.sides, write)
        if not is_ordered:
            self._files[name].flush()
            index = file_index(map_index(self.folder, split, state), state)
            order = folder_order(index, np.array(state.labels or [0] * len(state.tags)))
            write_array(state, 'order', np.min_scalar_type(state.count).newbyteorder('<'), [order], write)

    def _room(self, progress: float) -> float:
        """How many more bytes the pack may take. What one image leaves unused, later ones may use.

        What validation leaves is given out as training goes by, or the first classes would get all of it.
        """
        files, splits = self.manifest.files, self.manifest.splits
        originals = sum(files.get(data_file(split), [0])[0] for split in splits)
        kept = _MANIFEST_BYTES + _CLASS_BYTES * sum(len(state.tags) for state in splits.values())
        kept_for_later = (MAX_RATIO - 1) * files.get(data_file('val'), [0])[0] * (1 - progress)
        return MAX_RATIO * originals - kept - kept_for_later - sum(size for size, _ in files.values())

    def _put(self, name: str, data: bytes) -> tuple[int, int, int]:
        return (*self._append(name, data), zlib.crc32(data))

    def _append(self, name: str, data: bytes) -> tuple[int, int]:
        """Return the offset and the size of ``data`` in the file."""
        size, checksum = self.manifest.files.get(name, (0, 0))
        if name not in self._files:
            mode = 'ab' if size else 'wb'  # A killed run may have begun a file that it never counted.
            self._files[name] = open(os.path.join(self.folder, name), mode, buffering=1 << 20)  # noqa: SIM115
        self._files[name].write(data)
        self.manifest.files[name] = [size + len(data), zlib.crc32(data, checksum)]
        return size, len(data)


def remove_drafts(folder: str, manifest: Manifest) -> None:
    """Delete what the indexes of a finished pack were made from."""
    for split in manifest.splits:
        for name in draft_files(split):
            with suppress(FileNotFoundError):
                os.unlink(os.path.join(folder, name))


def _name_bytes(name: str) -> bytes:
    try:
        return os.fsencode(name)
    except UnicodeEncodeError:  # An accented name under an ASCII locale.
        return name.encode(errors='replace')

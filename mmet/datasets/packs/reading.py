"""Reading images from a finished pack.

An image has an address, ``mmet-pack://<folder>#<row>/<split>/<name>``, which is its ``img_path``. It is registered
with ``mmengine.fileio``, so whatever loads images through that, as the stock transforms do, reads packs as it is.
"""

from __future__ import annotations

import os
import threading
import weakref
import zlib
from urllib.parse import unquote

import numpy as np
from mmengine.fileio import BaseStorageBackend, register_backend

from .copies import Shape, copy_shape, crop_copy
from .index import file_index, index_file, map_index
from .manifest import UNREADABLE, Manifest, PackError, damaged, data_file

SCHEME = 'mmet-pack://'
# Where no copy has B pixels across a crop, this share of B will do. The original costs three times as much, and
# adds only the top of the band, where Lanczos falls off anyway. An original up to this short side costs little.
_NEARLY_ENOUGH, _SMALL_SIDE = 0.9, 256

# The splits that this process has opened, by the folder as addresses spell it, and the name.
_OPEN: dict[tuple[str, str], PackedSplit] = {}


class PackedSplit:
    """One split of a finished pack. Every byte that it hands out has passed a checksum.

    Args:
        folder: The pack.
        split: The name of a split in it.
        manifest: The pack's manifest, if it has been read.
    """

    def __init__(self, folder: str, split: str, manifest: Manifest | None = None) -> None:
        self.folder, self.split = os.path.abspath(folder), split
        self.manifest = manifest = manifest or Manifest.load_finished(self.folder)
        if split not in manifest.splits:
            raise PackError(f'The pack {self.folder} has no split {split!r}.')
        state = manifest.splits[split]
        manifest.check_contents(self.folder, index_file(split))
        arrays = map_index(self.folder, split, state)
        self.rows, self.order, self.index = arrays['rows'], arrays.get('order'), file_index(arrays, state)
        self.sides = [side for side, count in zip(manifest.sides, state.copies) if count]
        self._files = [_DataFile(self.folder, data_file(split, side)) for side in (None, *self.sides)]
        self._spelling = self.folder.replace('%', '%25').replace('#', '%23')
        _OPEN[self._spelling, split] = self

    def __reduce__(self) -> tuple:
        """A spawned worker maps the index for itself."""
        return _reopen, (self.folder, self.split, self.manifest.files[index_file(self.split)])

    def address(self, row: int) -> str:
        """Return the ``img_path`` of an image."""
        # mmengine takes any '://' for the end of a scheme.
        return f'{SCHEME}{self._spelling}#{row}/{self.split}/{self.index.path(row).replace("://", ":/_")}'

    def read(self, row: int, part: int, offset: int, size: int, checksum: int) -> bytes:
        """Return a record of the originals (part 0), or of a set of copies."""
        file = self._files[part]
        data = file.read(offset, size)
        if len(data) != size or zlib.crc32(data) != checksum:
            raise damaged(self.folder, f'the bytes of {self.index.path(row)!r} in {file.name} fail their checksum')
        return data


class PackedImage:
    """The image at an address.

    Attributes:
        shape: The original's height and width, upright; (0, 0) if it could not be decoded.
    """

    __slots__ = ('_numbers', '_row', '_split', 'shape')

    def __init__(self, address: str) -> None:
        spelling, _, rest = address[len(SCHEME) :].partition('#')
        row, _, rest = rest.partition('/')
        name = rest.partition('/')[0]
        split = _OPEN.get((spelling, name)) or PackedSplit(unquote(spelling), name)
        if not (row.isdecimal() and int(row) < len(split.rows) and split.address(int(row)) == address):
            raise PackError(f'The pack {split.folder} does not hold {address}. Was it replaced while it was in use?')
        self._split, self._row = split, int(row)
        self._numbers = split.rows.item(self._row)
        self.shape: Shape = self._numbers[:2]

    @property
    def key(self) -> tuple[int, int]:
        """The length and the checksum of the original, which tell its copies without a read."""
        return self._numbers[3:5]

    def original(self) -> bytes:
        """Return the file that was packed, byte for byte."""
        return self._read(0)

    def crop(self, top: int, left: int, height: int, width: int, size: Shape) -> np.ndarray | None:
        """Resize a box of the original to ``size``, from the smallest copy that has enough pixels; else None."""
        full_height, full_width = self.shape
        found, share = None, 0.0
        for part, side in enumerate(self._split.sides, 1):
            if self._numbers[3 + 3 * part]:
                rows, columns = copy_shape(self.shape, side)
                found = part, rows, columns
                share = min(height * rows / (full_height * size[0]), width * columns / (full_width * size[1]))
                if share >= 1:
                    break
        if found is None or share < (_NEARLY_ENOUGH if min(self.shape) > _SMALL_SIDE else 1):
            return None
        part, rows, columns = found
        x0, x1 = left * columns / full_width, (left + width) * columns / full_width
        y0, y1 = top * rows / full_height, (top + height) * rows / full_height
        return crop_copy(self._read(part), (rows, columns), (x0, y0, x1, y1), size)

    def _read(self, part: int) -> bytes:
        return self._split.read(self._row, part, *self._numbers[2 + 3 * part : 5 + 3 * part])


class PackBackend(BaseStorageBackend):
    """Gives ``mmengine.fileio`` the originals in packs."""

    def get(self, filepath: str) -> bytes:
        return PackedImage(filepath).original()

    def get_text(self, filepath: str, encoding: str = 'utf-8') -> str:
        return self.get(filepath).decode(encoding)


register_backend('mmet-pack', PackBackend, force=True, prefixes=SCHEME.removesuffix('://'))


def verify_pack(folder: str) -> Manifest:
    """Read the whole of a pack, and raise :class:`PackError` unless every byte is as it was written."""
    manifest = Manifest.load_finished(folder)
    for name in manifest.files:
        if name != UNREADABLE:
            manifest.check_contents(folder, name)
    return manifest


class _DataFile:
    """A file that is read at random. It is not mapped: a fault of the disk would then end the process unexplained."""

    def __init__(self, folder: str, name: str) -> None:
        self.folder, self.name = folder, name
        self._lock = threading.Lock()
        try:
            self._descriptor = os.open(os.path.join(folder, name), os.O_RDONLY | getattr(os, 'O_BINARY', 0))
        except OSError as error:
            raise self._failure(error) from None
        weakref.finalize(self, os.close, self._descriptor)

    def read(self, offset: int, size: int) -> bytes:
        try:
            if hasattr(os, 'pread'):  # Forked workers share the file's position, which this leaves alone.
                return os.pread(self._descriptor, size, offset)
            with self._lock:
                os.lseek(self._descriptor, offset, os.SEEK_SET)
                return os.read(self._descriptor, size)
        except OSError as error:
            raise self._failure(error) from None

    def _failure(self, error: OSError) -> PackError:
        return PackError(f'Cannot read {self.name} of the pack {self.folder}: {error.strerror}.')


def _reopen(folder: str, name: str, stamp: list[int]) -> PackedSplit:
    split = PackedSplit(folder, name)
    if split.manifest.files[index_file(name)] != stamp:
        raise PackError(f'The pack {folder} was replaced while it was in use.')
    return split

"""A split's index: where each image's bytes are, with its name and its class.

While a split is packed, its rows and names are appended to two files, in integers wide enough for anything.
At the end they become one file of arrays, in the narrowest integers that hold them, for readers to map.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from mmet.datasets.sources.index import FileIndex, Tag

from .manifest import SplitState

_ALIGNMENT = 8
_CHUNK_BYTES = 1 << 20


def index_file(split: str) -> str:
    """Name the index of a split."""
    return f'{split}.index'


def draft_files(split: str) -> tuple[str, str]:
    """Name the files of rows and of names that the index is made from."""
    return f'{split}.draft-rows', f'{split}.draft-names'


def row_fields(sides: Iterable[int]) -> list[str]:
    """Name a row's numbers: the upright shape, then where the original and each copy are. No copy has size 0."""
    parts = ['original', *map(str, sides)]
    return ['height', 'width', *(f'{part}.{number}' for part in parts for number in ('offset', 'size', 'crc'))]


def draft_type(sides: Iterable[int]) -> np.dtype:
    """Return the type of a row while it is being packed."""
    return np.dtype([(name, '<u8') for name in ('tag', 'name_end', *row_fields(sides))])


def write_index(
    folder: str, split: str, state: SplitState, sides: Sequence[int], write: Callable[[bytes], object]
) -> None:
    """Turn the drafts into the arrays of the index, a chunk at a time, and note their types in ``state``."""
    rows_path, names_path = (os.path.join(folder, name) for name in draft_files(split))
    wide = draft_type(sides)

    def rows() -> Iterator[np.ndarray]:
        return _chunks(rows_path, wide)

    largest = dict.fromkeys(wide.names or (), 0)
    for chunk in rows():
        largest = {name: max(most, int(chunk[name].max())) for name, most in largest.items()}
    narrow = {name: np.min_scalar_type(most).newbyteorder('<') for name, most in largest.items()}
    kept = row_fields(side for side, count in zip(sides, state.copies) if count)

    def offsets() -> Iterator[np.ndarray]:
        yield np.zeros(1, np.uint8)
        yield from (chunk['name_end'] for chunk in rows())

    state.arrays = {}
    for name, dtype, chunks in (
        ('rows', np.dtype([(field, narrow[field]) for field in kept]), (chunk[kept] for chunk in rows())),
        ('tag_ids', narrow['tag'], (chunk['tag'] for chunk in rows())),
        ('offsets', narrow['name_end'], offsets()),
        ('names', np.dtype(np.uint8), _chunks(names_path, np.dtype(np.uint8))),
    ):
        write_array(state, name, dtype, chunks, write)


def write_array(
    state: SplitState, name: str, dtype: np.dtype, chunks: Iterable[np.ndarray], write: Callable[[bytes], object]
) -> None:
    """Append one array to an index."""
    length = 0
    for chunk in chunks:
        write(chunk.astype(dtype).tobytes())
        length += len(chunk)
    write(bytes(-length * dtype.itemsize % _ALIGNMENT))
    state.arrays[name] = [dtype.descr if dtype.names else dtype.str, length]


def map_index(folder: str, split: str, state: SplitState) -> dict[str, np.ndarray]:
    """Return the arrays of an index. They are mapped, so the ranks and workers of a machine share one copy."""
    data = np.asarray(np.memmap(os.path.join(folder, index_file(split)), np.uint8, 'r'))
    arrays: dict[str, np.ndarray] = {}
    start = 0
    for name in ('rows', 'tag_ids', 'offsets', 'names', 'order'):
        if name in state.arrays:
            kind, length = state.arrays[name]
            dtype = np.dtype(kind if isinstance(kind, str) else [tuple(field) for field in kind])
            arrays[name] = np.frombuffer(data, dtype, length, start)
            start += arrays[name].nbytes + -arrays[name].nbytes % _ALIGNMENT
    return arrays


def file_index(arrays: dict[str, np.ndarray], state: SplitState) -> FileIndex:
    """Return the names and classes in the arrays of an index, as the other datasets hold them."""
    return FileIndex(arrays['names'], arrays['offsets'], arrays['tag_ids'], tuple(Tag(tag, 0) for tag in state.tags))


def _chunks(path: str, dtype: np.dtype) -> Iterator[np.ndarray]:
    with open(path, 'rb') as file:
        while data := file.read(_CHUNK_BYTES // dtype.itemsize * dtype.itemsize):
            yield np.frombuffer(data, dtype)

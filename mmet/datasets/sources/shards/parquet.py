"""Parquet shards as Hugging Face keeps them: a column of images, and one of labels."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

from mmet.datasets.sources.index import first_few
from mmet.datasets.sources.records import Position, Record
from mmet.datasets.sources.tars import damaged, open_file
from mmet.errors import SetupError

from .base import ShardStream, in_order

_IMAGE_COLUMNS = ('image', 'img', 'jpg')
_LABEL_COLUMNS = ('label', 'labels', 'fine_label', 'cls')
_ROWS_AT_ONCE = 32


class ParquetShards(ShardStream):
    """The shards of one split."""

    KIND = 'parquet shards'

    @classmethod
    def recognises(cls, path: str) -> bool:
        return path.endswith('.parquet')

    def __init__(self, paths: Sequence[str], split: str, folder: str) -> None:
        super().__init__(in_order(paths), split, folder)
        self._counts = []
        for path in self.paths:
            with _open(path) as shard:
                names = _class_names(shard.schema_arrow, _columns(shard.schema_arrow, path)[1])
                self._counts.append(shard.metadata.num_rows)
            if names and self.names and names != self.names:
                raise SetupError(f'{path} names other classes than {self.paths[0]}: they are of different datasets.')
            self.names = names or self.names
        self.count = sum(self._counts)

    def read(self, start: Position = (0, 0)) -> Iterator[Record]:
        total = sum(self._counts)
        for part, path in islice(enumerate(self.paths), start[0], None):
            before = sum(self._counts[:part])
            rows = islice(enumerate(_rows(path), 1), start[1] if part == start[0] else 0, None)
            for count, (image, label) in rows:
                image = image if isinstance(image, dict) else {'bytes': image}
                name = (image.get('path') or '').replace('\\', '/').rpartition('/')[2].lstrip('.')
                name, where = name or f'{before + count:09}', f'{name or "The image"} in row {count} of {path}'
                tag, data = self._tag(label, name, where), image['bytes']
                fault = 'the shard holds no bytes for it' if data is None else ''
                yield Record(f'{label}/{name}', tag, (part, count), (before + count) / total, where, data, fault)


@contextmanager
def _open(path: str) -> Iterator[Any]:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise SetupError(f'Reading {path} needs pyarrow: pip install pyarrow') from None
    with open_file(path) as file:
        try:
            yield parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True)
        except (ArrowException, OSError) as error:
            raise damaged(path, error) from None


def _rows(path: str) -> Iterator[tuple[Any, Any]]:
    with _open(path) as shard:
        columns = _columns(shard.schema_arrow, path)
        for group in range(shard.num_row_groups):  # One reader for all would hold on to what it has read.
            for batch in shard.iter_batches(_ROWS_AT_ONCE, [group], columns, use_threads=False):
                yield from zip(*(batch.column(name).to_pylist() for name in columns))


def _columns(schema: Any, path: str) -> list[str]:
    """Return the names of the columns of the images and of the labels."""
    found = [next((name for name in names if name in schema.names), '') for names in (_IMAGE_COLUMNS, _LABEL_COLUMNS)]
    if not all(found) or 'binary' not in str(schema.field(found[0]).type):
        raise SetupError(
            f"{path} needs a column 'image' with the bytes of each image, and a column 'label'. "
            f'It has {first_few((f"{field.name}: {field.type}" for field in schema), 10)}.'
        )
    return found


def _class_names(schema: Any, column: str) -> tuple[str, ...]:
    try:
        return tuple(map(str, json.loads(schema.metadata[b'huggingface'])['info']['features'][column]['names']))
    except (LookupError, TypeError, ValueError):
        return ()

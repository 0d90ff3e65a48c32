"""Parquet shards as Hugging Face keeps them: a column of images, and one of labels."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

from mmet.datasets.sources.index import first_few
from mmet.datasets.sources.other_tasks import ONE_CLASS_EACH, is_annotation
from mmet.datasets.sources.records import Position, Record
from mmet.datasets.sources.tables.columns import Choice, choose_column
from mmet.datasets.sources.tables.files import text_of
from mmet.datasets.sources.tars import damaged, open_file
from mmet.errors import SetupError

from .base import ShardStream, in_order

_IMAGE_COLUMNS = ('image', 'img', 'jpg')
_LABEL_COLUMNS = ('label', 'labels', 'fine_label', 'cls')
_ROWS_AT_ONCE, _ROWS_TO_TELL = 32, 1000


class ParquetShards(ShardStream):
    """The shards of one split."""

    KIND = 'parquet shards'

    @classmethod
    def recognises(cls, path: str) -> bool:
        return path.endswith('.parquet')

    def __init__(self, paths: Sequence[str], split: str, folder: str, label_column: str | None) -> None:
        super().__init__(in_order(paths), split, folder, label_column)
        self._counts = []
        with _open(self.paths[0]) as shard:
            self._choice = _choose(shard, self.paths[0], label_column)
        for path in self.paths:
            with _open(path) as shard:
                if lacking := set(self._choice.names).difference(shard.schema_arrow.names):
                    raise SetupError(f'{path} lacks the column {min(lacking)!r} of {self.paths[0]}.')
                names = _class_names(shard.schema_arrow, self._choice.names[0])
                self._counts.append(shard.metadata.num_rows)
            if names and self.names and names != self.names:
                raise SetupError(f'{path} names other classes than {self.paths[0]}: they are of different datasets.')
            self.names = names or self.names
        self.count = sum(self._counts)

    def read(self, start: Position = (0, 0)) -> Iterator[Record]:
        total = sum(self._counts)
        for part, path in islice(enumerate(self.paths), start[0], None):
            before = sum(self._counts[:part])
            rows = islice(enumerate(_rows(path, self._choice.names), 1), start[1] if part == start[0] else 0, None)
            for count, (image, *cells) in rows:
                image = image if isinstance(image, dict) else {'bytes': image}
                name = (image.get('path') or '').replace('\\', '/').rpartition('/')[2].lstrip('.')
                name, where = name or f'{before + count:09}', f'{name or "The image"} in row {count} of {path}'
                label = self._choice.label(list(map(text_of, cells)), where)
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


def _rows(path: str, labels: Sequence[str]) -> Iterator[tuple[Any, ...]]:
    with _open(path) as shard:
        columns = [_image_column(shard.schema_arrow, path), *labels]
        for group in range(shard.num_row_groups):  # One reader for all would hold on to what it has read.
            for batch in shard.iter_batches(_ROWS_AT_ONCE, [group], columns, use_threads=False):
                yield from zip(*(batch.column(name).to_pylist() for name in columns))


def _image_column(schema: Any, path: str) -> str:
    found = [field.name for field in schema if 'binary' in str(field.type) and not is_annotation(field.name)]
    if not found:
        raise SetupError(
            f"{path} needs a column 'image' with the bytes of each image, and a column 'label'. "
            f'It has {first_few((f"{field.name}: {field.type}" for field in schema), 10)}.'
        )
    return next((name for name in _IMAGE_COLUMNS if name in found), found[0])


def _choose(shard: Any, path: str, wanted: str | None) -> Choice:
    """Find the column of the class from a shard's first rows."""
    schema = shard.schema_arrow
    image = _image_column(schema, path)
    names = [field.name for field in schema if 'binary' not in str(field.type)]
    masks = [name for name in schema.names if name not in (image, *names) and is_annotation(name)]
    if masks and not (wanted or set(names) & set(_LABEL_COLUMNS)):
        raise SetupError(f'{path} has masks ({masks[0]!r}): it is for segmentation. {ONE_CLASS_EACH}')
    batch = next(shard.iter_batches(_ROWS_TO_TELL, columns=names, use_threads=False), None) if names else None
    columns = {name: list(map(text_of, batch.column(name).to_pylist())) if batch else [] for name in names}
    named = [name for name in names if _class_names(schema, name)]
    usual = next((name for name in _LABEL_COLUMNS if name in names), named[0] if len(named) == 1 else None)
    return choose_column(columns, path, wanted or usual, is_sample=True)


def _class_names(schema: Any, column: str) -> tuple[str, ...]:
    try:
        return tuple(map(str, json.loads(schema.metadata[b'huggingface'])['info']['features'][column]['names']))
    except (LookupError, TypeError, ValueError):
        return ()

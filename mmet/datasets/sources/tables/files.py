"""A table's file as rows of text: separated values, JSON records, or the exports of Label Studio and COCO."""

from __future__ import annotations

import csv
import json
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

from mmet.datasets.sources.text import read_lines
from mmet.errors import SetupError

ENDINGS = ('.csv', '.tsv', '.txt', '.json', '.jsonl', '.parquet')

_LINES_TO_TELL = 50


@dataclass(frozen=True)
class Table:
    """The rows of a file, with any title and header.

    Attributes:
        path: The file.
        rows: The cells of each row, as many in all.
        lines: The line that each row ends on; for JSON, the number of its record.
        separator: That of its cells; '' for JSON and parquet.
        undecoded: The error for a file that is not in its encoding. Only its ASCII cells are then right.
    """

    path: str
    rows: list[list[str]]
    lines: list[int]
    separator: str
    undecoded: SetupError | None = None


def read_table(path: str, encoding: str | None = None, most: int | None = None) -> Table:
    """Read a file, or its first ``most`` rows. What is no table has no rows."""
    try:
        return _read(path, encoding, most)
    except SetupError as error:
        return _read(path, 'latin-1', most, error)


def text_of(value: Any) -> str:
    """Return a value of JSON or parquet as a cell."""
    if isinstance(value, (list, dict)):
        return json.dumps(value, ensure_ascii=False, default=str)
    return '' if value is None else str(value).strip()


def _read(path: str, encoding: str | None, most: int | None, undecoded: SetupError | None = None) -> Table:
    separator = ''
    try:
        if path.lower().endswith(('.csv', '.tsv', '.txt')):
            lines = (line for line in read_lines(path, encoding) if not line[1].startswith(('# ', 'sep=')))
            head = list(islice(lines, _LINES_TO_TELL))
            separator, usual = _separator([text for _, text in head])
            numbered = list(islice(_separated(chain(head, lines), separator, usual), most))
        else:
            records = [record for record in islice(_records(path, encoding), most) if isinstance(record, dict)]
            names = list(dict.fromkeys(chain.from_iterable(records)))
            numbered = list(enumerate([names, *([text_of(record.get(name)) for name in names] for record in records)]))
    except SetupError:
        if undecoded is None:
            raise
        numbered = []
    except (ValueError, LookupError, TypeError, AttributeError, ImportError, OSError, RecursionError, csv.Error):
        numbered = []
    width = max((len(cells) for _, cells in numbered), default=0)
    rows = [cells + [''] * (width - len(cells)) for _, cells in numbered]
    return Table(path, rows, [line for line, _ in numbered], separator, undecoded)


def _separator(texts: list[str]) -> tuple[str, int]:
    """Return the separator that gives the most lines one width, and that width."""

    def usual(separator: str) -> tuple[int, int]:
        widths = map(len, csv.reader(texts, delimiter=separator, skipinitialspace=True))
        return next(iter(Counter(width for width in widths if width > 1).most_common(1)), (0, 0))

    best = max('\t;,|', key=lambda separator: usual(separator)[1])
    best = best if usual(best)[1] * 2 > len(texts) else ' '
    return best, usual(best)[0]


def _separated(lines: Iterable[tuple[int, str]], separator: str, width: int) -> Iterator[tuple[int, list[str]]]:
    number = 0

    def texts() -> Iterable[str]:
        nonlocal number
        for number, text in lines:  # noqa: B007
            yield f'{text}\n'

    for row, cells in enumerate(csv.reader(texts(), delimiter=separator, skipinitialspace=True)):
        if separator == '\t' and not row and len(cells) == width - 1 > 1:  # Trimming took the empty first name.
            cells = ['', *cells]
        elif separator == ' ' and width == 2 < len(cells):  # The spaces are in the path, or else in the label.
            cut = next((at for at, cell in enumerate(cells, 1) if '.' in cell), 1)
            cells = [' '.join(cells[:cut]), ' '.join(cells[cut:])]
        if any(cells):
            yield number, [cell.strip() for cell in cells]


def _records(path: str, encoding: str | None) -> Iterable[Any]:
    if path.endswith('.parquet'):
        from pyarrow import parquet

        holds_images = any('binary' in str(field.type) for field in parquet.read_schema(path))
        return [] if holds_images else parquet.read_table(path).to_pylist()
    lines = (text for _, text in read_lines(path, encoding))
    first = next(lines, '')
    if path.lower().endswith('.jsonl') and not first.startswith('['):
        return (json.loads(text.rstrip(',')) for text in chain([first], lines) if not text.startswith(('#', '//')))
    texts = [first, *lines]
    try:
        data = json.loads('\n'.join(texts))
    except ValueError:  # A record on each line.
        return map(json.loads, texts)
    if isinstance(data, list):
        return chain.from_iterable(_of_task(item) if 'annotations' in item else [item] for item in data)
    if 'images' in data and 'annotations' in data:
        return _of_coco(data)
    lists = [value for value in data.values() if isinstance(value, list) and value and isinstance(value[0], dict)]
    if len(lists) == 1:
        return lists[0]
    return ({'file': name, **(value if isinstance(value, dict) else {'label': value})} for name, value in data.items())


def _of_task(task: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """A record for each annotation of a task of Label Studio's, as its own short export has them."""
    for annotation in [one for one in task['annotations'] if not one.get('was_cancelled')] or [{}]:
        results = {result['from_name']: result['value'] for result in annotation.get('result', ()) if 'value' in result}
        yield {**task['data'], **results}


def _of_coco(data: dict[str, Any]) -> Iterator[dict[str, Any]]:
    files = {image['id']: image['file_name'] for image in data['images']}
    names = {category['id']: category['name'] for category in data.get('categories', ())}
    for annotation in data['annotations']:
        label = names.get(annotation['category_id'], annotation['category_id'])
        shapes = {key: annotation[key] for key in ('bbox', 'segmentation') if annotation.get(key)}
        yield {'file_name': files[annotation['image_id']], 'category': label, **shapes}

"""One table, joined to the images that it names."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property

from mmet.datasets.sources.split_names import split_named, words_of
from mmet.errors import SetupError

from .columns import Choice, choose_column, is_label_name
from .files import Table
from .images import Images

_SPLIT_COLUMNS = ('split', 'set', 'subset', 'dataset', 'data set', 'partition', 'phase', 'usage', 'mode')
_NAMES_OF_LABELS = {'label', 'labels', 'classes', 'annotations', 'truth', 'groundtruth'}
_ROWS_TO_TELL, _MOST_HEADER_LINES = 2000, 10
_PREDICTIONS = ['path', 'class', 'score']  # As `mmet predict` writes them.


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of a table that are of one split.

    Attributes:
        table: The table.
        files: The image of each row, from the root.
        lines: The line of each row.
        columns: The other cells, by the names of their columns; without a header, by their numbers from 1.
        missing: The cells that name no image that is there.
        fault: Why the images of some rows are unclear.
        is_named: Whether the file's own name says the split.
        wanted: The user's choice of a column.
    """

    table: Table
    files: list[str]
    lines: list[int]
    columns: dict[str, list[str]]
    missing: list[str]
    fault: str
    is_named: bool
    wanted: str | None

    @cached_property
    def choice(self) -> Choice | SetupError:
        """The column of the class, or why there is none."""
        try:
            return choose_column(self.columns, self.table.path, self.wanted)
        except SetupError as error:
            return error

    @cached_property
    def labels(self) -> list[str] | SetupError:
        """The class of each row, '' for none; or why they cannot be told."""
        if isinstance(self.choice, SetupError) or self.fault:
            return self.choice if isinstance(self.choice, SetupError) else SetupError(self.fault)
        rows = zip(self.lines, zip(*(self.columns[name] for name in self.choice.names)))
        try:
            labels = [self.choice.label(cells, self.where(line)) for line, cells in rows]
        except SetupError as error:
            return error
        if self.table.undecoded and not all(map(str.isascii, [*labels, *self.missing])):
            return self.table.undecoded
        return [''] * len(labels) if set(labels) == {'-1'} else labels

    @property
    def is_sure(self) -> bool:
        """Whether the file or a column is named as holding labels, be they usable or not."""
        if not isinstance(self.choice, Choice):
            return any(map(is_label_name, self.columns))
        stem = os.path.splitext(os.path.basename(self.table.path))[0]
        return self.choice.is_sure or bool(split_named(stem) or _NAMES_OF_LABELS.intersection(words_of(stem)))

    def where(self, line: int) -> str:
        """Name a row for a message."""
        return f'{self.table.path}, {"line" if self.table.path.lower().endswith(("sv", ".txt")) else "record"} {line}'


def join(table: Table, images: Images, split: str, near: str, is_named: bool, wanted: str | None) -> dict[str, Rows]:
    """Return the rows of each split; nothing if the table is not about these images.

    Args:
        table: The table.
        images: Those under the root.
        split: The split that the table's name or place says, or ''. A column, or else the images' folders, may say.
        near: The table's folder, from the root.
        is_named: Whether its own name says the split.
        wanted: The user's choice of a column.
    """
    column = _image_column(table, images, split)
    if column is None:
        return {}
    names, start = _header(table, column, images, split)
    if names[:3] == _PREDICTIONS and 'error' in names:
        return {}
    body = [(line, row) for line, row in zip(table.lines[start:], table.rows[start:]) if row[column] and row != names]
    sides = (at for at, name in enumerate(names) if name.lower() in _SPLIT_COLUMNS)
    side = next((at for at in sides if any(split_named(row[at]) for _, row in body)), None)
    found: dict[str, list[tuple[str, int, list[str]]]] = {}
    missing: dict[str, list[str]] = {}
    faults: dict[str, str] = {}
    for line, row in body:
        own = split if side is None else split_named(row[side]) or split
        files = images.find(row[column], own, near, row)
        own = own or (images.split_of(files[0]) if files else '') or 'train'
        if len(files) > 1:
            faults.setdefault(own, f'{table.path}: {row[column]!r} may be {files[0]} or {files[1]}. Give its path.')
        if files:
            found.setdefault(own, []).append((files[0], line, row))
        else:
            missing.setdefault(own, []).append(row[column])
    if not is_named and _is_chance(found, images, [row[column] for _, row in body]):
        return {}
    kept = [at for at in range(len(names)) if at not in (column, side)]
    return {
        own: Rows(
            table,
            [file for file, _, _ in rows],
            [line for _, line, _ in rows],
            {names[at]: [row[at] for _, _, row in rows] for at in kept},
            missing.get(own, []),
            faults.get(own, ''),
            is_named,
            wanted,
        )
        for own, rows in found.items()
    }


def _image_column(table: Table, images: Images, split: str) -> int | None:
    """Names with endings come first, then the ids that name the most images, but a count of the rows comes last."""
    best, most = None, (False, False, 0)
    sample = table.rows[:: len(table.rows) // _ROWS_TO_TELL + 1]
    for column, cells in enumerate(map(set, zip(*sample))):
        hits = [cell for cell in cells if cell and images.find(cell, split)]
        is_masks = 'mask' in table.rows[0][column].lower()
        is_count = table.rows[0][column].lower() in ('', 'index', 'row', 'unnamed: 0')
        rank = (any(map(images.has_ending, hits)) and not is_masks, not is_count and len(hits) > 2, len(hits))
        if hits and rank > most:
            best, most = column, rank
    return best


def _header(table: Table, column: int, images: Images, split: str) -> tuple[list[str], int]:
    """Return the names of the columns, and the first row below them. Lines above the fullest one are a title."""
    above = []
    for row in table.rows[:_MOST_HEADER_LINES]:
        if images.has_ending(row[column]) or (row[column] and images.find(row[column], split)):
            break
        above.append(row)
    ranks = [
        (bool(row[column]) and not row[column][-1].isdigit(), sum(map(bool, row)), any(map(is_label_name, row)), at)
        for at, row in enumerate(above)
    ]
    if not ranks or max(ranks)[1] < min(len(table.rows[0]), 2):
        return [str(at + 1) for at in range(len(table.rows[0]))], len(above)
    at = max(ranks)[-1]
    names = above[at]
    return [name if name not in names[:n] or not name else f'{name}.{n}' for n, name in enumerate(names)], at + 1


def _is_chance(found: dict[str, list[tuple[str, int, list[str]]]], images: Images, cells: list[str]) -> bool:
    """Whether mere numbers, as in a list of the classes or of epochs, are the names of a few of the images."""
    files = {file for rows in found.values() for file, _, _ in rows}
    if sum(map(str.isdecimal, cells)) * 2 < len(cells):
        return False
    splits = set(map(images.split_of, files))
    return len(files) * 2 < sum(images.split_of(path) in splits for path in images.paths)

"""A split that ``FolderDataset`` reads in place."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Collection, Iterator
from contextlib import suppress

from mmet.datasets.sources.folder import FolderDataset
from mmet.datasets.sources.imagenet.val_labels import read_answers
from mmet.datasets.sources.index import first_few
from mmet.datasets.sources.layout import Split
from mmet.datasets.sources.scan import class_folders
from mmet.errors import SetupError

from .base import FOLLOWING, Position, Record, Stream

_FILES_TO_WEIGH = 2000


class FileStream(Stream):
    """The files of a split. They are opened only by :meth:`Record.read`.

    Args:
        split: The split.
        numbered: Whether the tags are labels. Else they are names, for when an archive defines the classes.
    """

    ordered = True

    def __init__(self, split: Split, numbered: bool = True) -> None:
        with_label = split.name != 'train' or bool(split.list_file or class_folders(split.folder))
        prefix = '.' if split.folder == split.root else ''
        classes = None if numbered or split.answers or split.list_file else class_folders(split.folder) or None
        dataset = FolderDataset(split.root, split.name, prefix, classes=classes, with_label=with_label, lazy_init=True)
        self._contents = contents = dataset.read_contents()
        self._split, self._numbered = split, numbered
        self._tags = ['']
        if contents.labels is not None:
            self._tags = [str(label) if numbered else FOLLOWING + contents.classes[label] for label in contents.labels]
        self.description = split.source
        self.count = count = len(contents.index)
        sample = range(0, count, max(count // _FILES_TO_WEIGH, 1))
        weight = 0
        for row in sample:
            with suppress(OSError):
                weight += os.path.getsize(contents.path(row))
        self.nbytes = weight * count // len(sample)
        digest = hashlib.sha256(repr((self._tags, contents.classes, weight)).encode('utf-8', 'backslashreplace'))
        for array in (contents.index.names, contents.index.tag_ids):
            digest.update(array.data)
        self.stamp = digest.hexdigest()

    def read(self, start: Position = (0, 0)) -> Iterator[Record]:
        index = self._contents.index
        for row in range(start[1], len(index)):
            tag = self._tags[index.tag_ids[row]]
            yield Record(index.path(row), tag, (0, row + 1), (row + 1) / len(index), self._contents.path(row))

    def classes(self, tags: Collection[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return self._contents.classes, self._contents.words

    def label(self, tag: str) -> int | None:
        return int(tag) if self._numbered and tag.isdecimal() else None

    def require_classes(self, names: Collection[str], where: str) -> None:
        if self._split.answers:
            read_answers(self._split.answers).require_classes(names, where)
        named = (tag.removeprefix(FOLLOWING) for tag in self._tags if tag.startswith(FOLLOWING))
        if unknown := sorted(set(named).difference(names)):
            raise SetupError(f'{self.description} has classes that are not in {where}: {first_few(unknown)}.')

"""Any data root as streams for ``mmet pack``, one a split, and the classes that they share."""

from __future__ import annotations

import hashlib
import logging
import os
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

from mmengine.logging import print_log

from mmet.errors import SetupError

from .folder import FolderDataset
from .imagenet.class_words import find_words
from .imagenet.val_labels import read_answers
from .index import first_few
from .layout import Layout, ReadOptions, Split, inspect
from .records import FOLLOWING, NAMED, Position, Record, Stream
from .scan import class_folders
from .shards.base import ShardStream
from .shards.webdataset import WebDatasetShards, listed_shards
from .tables.finding import FOLDERS

__all__ = ['FoundClasses', 'Record', 'Source', 'Stream', 'open_source']

_FILES_TO_WEIGH = 2000


@dataclass(frozen=True)
class FoundClasses:
    """The classes of a source that has been read.

    Attributes:
        names: The name of each label; empty for images without labels.
        words: The words for each name, where they are known.
        labels: The label of each tag.
    """

    names: tuple[str, ...]
    words: tuple[str, ...]
    labels: dict[str, int]


@dataclass(frozen=True)
class Source:
    """Data in any layout that mmet knows.

    Attributes:
        folder: The folder that holds it.
        splits: The stream of each of 'train', 'val' and 'test' that it has.
    """

    folder: str
    splits: dict[str, Stream]

    @property
    def fingerprint(self) -> str:
        """A text that changes when the source does, so that reading never goes on in other data."""
        return hashlib.sha256(ascii({name: stream.stamp for name, stream in self.splits.items()}).encode()).hexdigest()

    def as_packed(self, splits: Collection[str]) -> Source:
        """Return this without its test split if a pack's ``splits`` lack one, as those of earlier releases do."""
        return Source(self.folder, {name: one for name, one in self.splits.items() if name != 'test' or name in splits})

    def classes(self, tags: Iterable[str]) -> FoundClasses:
        """Return the classes and the labels, given the tags of all the records of all the splits."""
        tags = set(tags) - {''}
        first = next(iter(self.splits.values()))
        names, words = first.classes(tags)
        if not names:
            return FoundClasses((), (), {})
        for stream in self.splits.values():
            stream.require_classes(names, first.description)
        places = {name: label for label, name in enumerate(names)}
        by_name = any(tag.removeprefix(FOLLOWING).startswith(NAMED) for tag in tags)
        labels = {}
        for tag in tags:
            spelled = () if by_name else (stream.label(tag) for stream in self.splits.values())
            named = places.get(tag.removeprefix(FOLLOWING).removeprefix(NAMED), -1)
            labels[tag] = next((label for label in spelled if label is not None), named)
        if unknown := sorted(tag.rpartition('/')[2] for tag, label in labels.items() if not 0 <= label < len(names)):
            raise SetupError(f'The classes {first_few(unknown)} of {self.folder} are not in {first.description}.')
        return FoundClasses(names, words or find_words(names, [self.folder]), labels)


def open_source(root: str | os.PathLike[str], label_column: str | None = None, quiet: bool = False) -> Source:
    """Recognise the folder or the archive ``root``. A split that is there unpacked is read from its files.

    Args:
        root: The source.
        label_column: The column of a table or of shards that holds the class.
        quiet: Whether to log nothing of what is found and left out.
    """
    layout = inspect(root, ReadOptions(label_column=label_column))
    folder = (os.path.dirname(layout.root) or '.') if os.path.isfile(layout.root) else layout.root
    splits = {name: stream for name in ('train', 'val') if (stream := _stream(layout, name, folder, quiet))}
    _require_agreement(splits.get('train'), splits.get('val'))
    notes = [(stream.note, logging.WARNING) for stream in splits.values()]
    try:
        if test := _stream(layout, 'test', folder, quiet):
            _require_agreement(splits.get('train'), test)
            next(test.read(), None)  # A test split that is handed out without its labels shows it at once.
            splits['test'] = test
    except SetupError as error:
        if not splits:
            raise
        notes.append((f'The test split is left out, as it has no labels that fit. {error}', logging.INFO))
    if not splits:
        raise _nothing_in(layout.root)
    has_columns = any(isinstance(stream, ShardStream) for stream in splits.values()) or any(
        split.table is not None for split in layout.unpacked.values()
    )
    if label_column not in (None, FOLDERS) and not has_columns:
        raise SetupError(f'--label-column {label_column}: no table in {folder} names its images.')
    for note, level in () if quiet else notes:
        if note:
            print_log(note, 'current', level)
    return Source(folder, splits)


def _stream(layout: Layout, name: str, folder: str, quiet: bool) -> Stream | None:
    if split := layout.unpacked.get(name):
        if name == 'test' and not split.has_labels():
            raise SetupError(f'{split.folder} has no class folders and no table.')
        return FileStream(split, 'train' not in layout.archives, quiet)
    archives, column = layout.archives.get(name), layout.options.label_column
    return archives.reader(archives.paths, name, folder, None if column == FOLDERS else column) if archives else None


class FileStream(Stream):
    """The files of a split. They are opened only by :meth:`Record.read`.

    Args:
        split: The split.
        numbered: Whether the tags are labels. Else they are names, for when an archive defines the classes.
        quiet: Whether to log nothing.
    """

    ordered = True

    def __init__(self, split: Split, numbered: bool, quiet: bool) -> None:
        with_label = split.name != 'train' or split.has_labels()
        prefix = '.' if split.folder == split.root and split.table is None else ''
        classes = None if numbered or split.answers or split.list_file else class_folders(split.folder) or None
        options = dict(classes=classes, with_label=with_label, label_column=split.options.label_column, lazy_init=True)
        dataset = FolderDataset(split.root, split.name, prefix, **options)  # type: ignore[arg-type]
        self._contents = contents = dataset.quiet_contents() if quiet else dataset.read_contents()
        self._split, self._numbered = split, numbered
        self._tags = ['']
        if contents.labels is not None:
            self._tags = [str(label) if numbered else FOLLOWING + contents.classes[label] for label in contents.labels]
        self.description = split.source
        self.count = count = len(contents.index)
        sample = range(0, count, max(count // _FILES_TO_WEIGH, 1))
        weight = sum(max(contents.size(row), 0) for row in sample)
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


def _require_agreement(train: Stream | None, val: Stream | None) -> None:
    """Find out before the images are read that the splits do not belong together."""
    if isinstance(train, WebDatasetShards) and val is None:
        listed_shards(os.path.dirname(train.paths[0]), 'val')
    if train is None or val is None:
        return
    if isinstance(train, ShardStream) != isinstance(val, ShardStream):
        raise SetupError(
            f'{train.description} and {val.description} are of different downloads, whose labels may not agree. '
            'Name a folder that holds one of them.'
        )
    if isinstance(train, ShardStream) and isinstance(val, ShardStream):
        if train.names and val.names and train.names != val.names:
            raise SetupError(f'{val.paths[0]} names other classes than {train.paths[0]}.')
    elif names := train.classes(())[0]:
        val.require_classes(names, train.description)


def _nothing_in(root: str) -> SetupError:
    if not os.path.exists(root):
        return SetupError(f'{os.path.abspath(root)} does not exist.')
    return SetupError(
        f'Found no labelled images in {root}. Name a folder of class folders, one with train/ and val/, one with a '
        "table of labels, or one with ImageNet's tars, parquet shards or WebDataset shards. Unpack any other archive "
        'first.'
    )

"""Any data root as streams for ``mmet pack``, one a split, and the classes that they share."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from mmet.errors import SetupError

from .folder import FolderDataset
from .imagenet.class_words import find_words
from .imagenet.val_labels import read_answers
from .index import first_few
from .layout import Split, inspect
from .records import FOLLOWING, Position, Record, Stream
from .scan import class_folders
from .shards.base import ShardStream
from .shards.webdataset import WebDatasetShards, listed_shards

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
        splits: The stream of 'train', of 'val', or of both.
    """

    folder: str
    splits: dict[str, Stream]

    @property
    def fingerprint(self) -> str:
        """A text that changes when the source does, so that reading never goes on in other data."""
        return hashlib.sha256(ascii({name: stream.stamp for name, stream in self.splits.items()}).encode()).hexdigest()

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
        labels = {}
        for tag in tags:
            spelled = (stream.label(tag) for stream in self.splits.values())
            labels[tag] = next(
                (label for label in spelled if label is not None), places.get(tag.removeprefix(FOLLOWING), -1)
            )
        if unknown := sorted(tag for tag, label in labels.items() if not 0 <= label < len(names)):
            raise SetupError(f'The classes {first_few(unknown)} of {self.folder} are not in {first.description}.')
        return FoundClasses(names, words or find_words(names, [self.folder]), labels)


def open_source(root: str | os.PathLike[str]) -> Source:
    """Recognise the folder or the archive ``root``. A split that is there unpacked is read from its files."""
    layout = inspect(root)
    folder = (os.path.dirname(layout.root) or '.') if os.path.isfile(layout.root) else layout.root
    splits: dict[str, Stream] = {}
    for name in ('train', 'val'):
        if name in layout.unpacked:
            splits[name] = FileStream(layout.unpacked[name], numbered='train' not in layout.archives)
        elif archives := layout.archives.get(name):
            splits[name] = archives.reader(archives.paths, name, folder)
    if not splits:
        raise _nothing_in(layout.root)
    _require_agreement(splits)
    return Source(folder, splits)


class FileStream(Stream):
    """The files of a split. They are opened only by :meth:`Record.read`.

    Args:
        split: The split.
        numbered: Whether the tags are labels. Else they are names, for when an archive defines the classes.
    """

    ordered = True

    def __init__(self, split: Split, numbered: bool = True) -> None:
        with_label = split.name != 'train' or split.has_labels()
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


def _require_agreement(splits: dict[str, Stream]) -> None:
    """Find out before the images are read that the splits do not belong together."""
    train, val = splits.get('train'), splits.get('val')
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
        f'Found no labelled images in {root}. Name a folder of class folders, one with train/ and val/, or one with '
        "ImageNet's tars, parquet shards or WebDataset shards. Unpack any other archive first."
    )

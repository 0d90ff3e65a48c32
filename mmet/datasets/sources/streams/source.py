"""Choosing the streams for a folder or an archive, and joining their classes."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable
from dataclasses import dataclass

from mmet.datasets.sources.archives import CLASS_TARS, FLAT_TAR, PARQUET, Archives, find_archives
from mmet.datasets.sources.imagenet.class_words import find_words
from mmet.datasets.sources.imagenet.devkit import KIT_NAME
from mmet.datasets.sources.imagenet.val_labels import find_answers_in, read_answers
from mmet.datasets.sources.index import first_few
from mmet.datasets.sources.layout import Split
from mmet.errors import SetupError

from .base import FOLLOWING, Stream
from .files import FileStream
from .originals import ClassTars, FlatTar
from .parquet import ParquetShards
from .shards import ShardStream
from .webdataset import WebDatasetShards, listed_shards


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
    root = os.path.expanduser(root)
    folder = (os.path.dirname(root) or '.') if os.path.isfile(root) else root
    unpacked = {'train': Split.locate_undivided(root), 'val': Split.locate(root, 'val')}
    missing = [name for name, split in unpacked.items() if not split.is_unpacked()]
    archives = {name: found for name, found in find_archives(root).items() if name in missing} if missing else {}
    if len(missing) == len(unpacked) and not archives:
        raise _nothing_in(root)
    splits: dict[str, Stream] = {}
    for name, split in unpacked.items():
        if name in archives:
            splits[name] = _open_archives(folder, name, archives[name])
        elif name not in missing:
            splits[name] = FileStream(split, numbered='train' not in archives)
    _require_agreement(splits)
    return Source(folder, splits)


def _open_archives(folder: str, split: str, archives: Archives) -> Stream:
    if archives.kind == CLASS_TARS:
        return ClassTars(archives.paths)
    if archives.kind == FLAT_TAR:
        path = archives.paths[0]
        if not (answers := find_answers_in([os.path.dirname(path) or '.', folder])):
            raise SetupError(f'The labels of {path} are in {KIT_NAME}. Put that file beside it.')
        return FlatTar(path, read_answers(answers))
    if archives.kind == PARQUET:
        return ParquetShards(archives.paths)
    return WebDatasetShards(split, archives.paths)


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

"""Streams of records: a split read once from front to back, in bounded memory, as ``mmet pack`` does."""

from __future__ import annotations

import os
import tarfile
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from mmet.errors import SetupError, UnreadableImageError

from .index import is_image
from .tars import Tar

#: A part of a split (a shard, or the tar of a class), and how many of its images have been read.
Position = tuple[int, int]

#: Starts the tags of validation images that name their class, so that none can become a class of training.
FOLLOWING = 'val/'

#: Starts those of shards that name their classes, which could else be taken for numbers.
NAMED = 'name/'

_LARGEST_IMAGE = 1 << 30


@dataclass(frozen=True)
class Record:
    """One image of a stream.

    Attributes:
        name: Its path within the split. It is a key: it must never be written to.
        tag: Its class as the source spells it, which :meth:`Source.classes` turns into a label.
        after: Where to start reading to get the images that follow it.
        progress: The share of the split that has been read, from 0 to 1.
        where: What to call it in messages. For a file on disk, its path.
        data: Its bytes; None for a file on disk.
        fault: Why an archive cannot give its bytes.
    """

    name: str
    tag: str
    after: Position
    progress: float
    where: str
    data: bytes | None = None
    fault: str = ''

    def read(self) -> bytes:
        """Return the bytes of the image, or raise UnreadableImageError."""
        if self.fault:
            raise UnreadableImageError(f'Cannot read {self.where}: {self.fault}.')
        if self.data is not None:
            return self.data
        try:
            with open(self.where, 'rb') as file:
                return file.read()
        except OSError as error:
            raise UnreadableImageError(f'Cannot read {self.where}: {error.strerror}.') from None


class Stream:
    """The images of one split. Making one checks all that can be checked without reading them.

    Attributes:
        description: What it reads, for messages.
        nbytes: About how many bytes the images have.
        count: The number of images, where that is known before they are read.
        ordered: Whether they come in the order of ``FolderDataset``.
        stamp: Changes when the split does.
        note: What the user should know before it is read.
        passed_over: How many members of each kind reading has left out so far.
    """

    description: str
    nbytes: int
    stamp: str
    count: int | None = None
    ordered = False
    note = ''

    @cached_property
    def passed_over(self) -> Counter[str]:
        return Counter()

    def read(self, start: Position = (0, 0)) -> Iterator[Record]:
        """Yield the images, always in the same order, from the start or from a record's ``after``."""
        raise NotImplementedError

    def classes(self, tags: Collection[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Return the names of the classes, and their words if the stream has any, given the tags that it yielded."""
        raise NotImplementedError

    def label(self, tag: str) -> int | None:
        """Return the label that a tag spells out; None where a tag is the name of its class."""
        return None

    def require_classes(self, names: Collection[str], where: str) -> None:
        """Stop if this split does not go with the training images in ``where``, which have the classes ``names``."""


class ArchiveStream(Stream):
    """A split that is held in the files ``paths``.

    Attributes:
        KIND: What to call the format.
        SPLIT: The split that the format always holds; '' if the files' names tell.
    """

    KIND = SPLIT = ''

    @classmethod
    def recognises(cls, path: str) -> bool:
        """Whether a file is of this format, by its name or its first members."""
        raise NotImplementedError

    def __init__(self, paths: Sequence[str], split: str, folder: str, label_column: str | None) -> None:
        """Take the files of ``split``, which were found in ``folder`` or below it."""
        self.paths = tuple(paths)
        try:
            statuses = [os.stat(path) for path in paths]
        except OSError as error:
            raise SetupError(f'Cannot read {error.filename}: {error.strerror}.') from None
        self._sizes = [status.st_size for status in statuses]
        self.nbytes = sum(self._sizes)
        self.stamp = repr([(os.path.basename(p), s.st_size, s.st_mtime_ns) for p, s in zip(paths, statuses)])
        self.description = paths[0] if len(paths) == 1 else f'{len(paths):,} files in {os.path.dirname(paths[0])}'

    def _images_in(self, tar: Tar) -> Iterator[tuple[str, tarfile.TarInfo]]:
        for name, member in tar.members():
            if is_image(name):
                yield name, member
            else:
                self.passed_over[f'{os.path.splitext(name)[1].lower() or "unmarked"} file(s)'] += 1

    def _share_before(self, part: int) -> float:
        return sum(self._sizes[:part]) / self.nbytes


def image_of(tar: Tar, member: tarfile.TarInfo) -> tuple[bytes | None, str]:
    """Return a member's ``data`` and ``fault`` for its record."""
    if not member.isreg():
        return None, 'it is a link, not a file'
    if member.size > _LARGEST_IMAGE:
        return None, f'it has {member.size:,} bytes, which is too many for an image'
    return tar.read(member), ''

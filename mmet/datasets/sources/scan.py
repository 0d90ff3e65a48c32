"""Finding the images in a tree of class folders."""

from __future__ import annotations

import os
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from operator import attrgetter
from pathlib import Path

from mmet.errors import SetupError

from .index import IMAGE_EXTENSIONS, FileIndex, IndexBuilder, first_few

# What archivers, file servers and operating systems leave behind without a leading dot.
_LITTER = frozenset(
    {'__MACOSX', '__pycache__', '@eaDir', '#recycle', 'lost+found', '$RECYCLE.BIN'}
    | {'System Volume Information', 'Thumbs.db', 'desktop.ini'}
)


def class_folders(root: str) -> list[str]:
    """Return the names of the visible folders in ``root``, in the order of their labels."""
    names = [entry.name for entry in visible_entries(root) if _is_folder(entry)]
    return sorted(names, key=lambda name: unicodedata.normalize('NFC', name))


def scan_folders(root: str, extensions: tuple[str, ...], with_label: bool, watch: Callable[[str], None]) -> FileIndex:
    """Index the images under ``root``, each tagged with the top folder that it is in.

    Args:
        root: The folder of a split.
        extensions: The endings of image files, in lower case.
        with_label: False takes every image, in a class folder or not, with an empty tag.
        watch: Called with each folder before it is listed.
    """
    builder = IndexBuilder()
    walker = _Walker(extensions, watch)
    above = _folders_above(root)
    notes = []
    if with_label:
        watch(root)
        loose = sorted(e.name for e in visible_entries(root) if not _is_folder(e) and walker.takes(e))
        if loose:
            notes.append(f'Left out, because they are in no class folder: {first_few(loose)}.')
        for name in class_folders(root):
            paths = sorted(walker.images(os.path.join(root, name), f'{name}/', above | {_identity(root)}))
            for path in paths:
                builder.add(path, name)
            if not paths:
                builder.add_empty(name)
    else:
        for path in sorted(walker.images(root, '', above)):
            builder.add(path, '')
    if walker.passed_over:
        kinds = ', '.join(f'{count} {kind}' for kind, count in walker.passed_over.most_common(5))
        notes.append(f'Left out, because `extensions` does not name them as images: {kinds}.')
    return builder.build(notes)


def has_images(folder: str, extensions: tuple[str, ...] = IMAGE_EXTENSIONS) -> bool:
    """Whether there is an image in ``folder`` or below it."""
    walker = _Walker(extensions, lambda folder: None)
    return os.path.isdir(folder) and any(walker.images(folder, '', _folders_above(folder)))


def walk_images(
    root: str, extensions: tuple[str, ...], watch: Callable[[str], None], start: str = '', skip: tuple[str, ...] = ()
) -> Iterator[str]:
    """Yield the images in the folder ``start`` of ``root`` and below, but not below ``skip``, passing over any fault.

    All paths are from ``root``, and those of folders end in a slash.
    """
    seen, folders = set(_folders_above(os.path.join(root, start))), [start]
    while folders:
        prefix = folders.pop()
        entries = [] if prefix in skip else readable_entries(os.path.join(root, prefix), watch)
        if entries and (identity := _identity(os.path.join(root, prefix))) not in seen:
            seen.add(identity)
            yield from (prefix + entry.name for entry in entries if entry.name.lower().endswith(extensions))
            inner = (entry for entry in reversed(entries) if not entry.name.lower().endswith(extensions))
            folders += [f'{prefix}{entry.name}/' for entry in inner if _is_folder(entry)]


def readable_entries(folder: str, watch: Callable[[str], None]) -> list[os.DirEntry[str]]:
    """Return the visible entries by name; none if the folder cannot be listed."""
    try:
        watch(folder)
        return sorted(visible_entries(folder), key=attrgetter('name'))
    except (SetupError, OSError):
        return []


class _Walker:
    """Walks folders through their links, and counts the files that are not images."""

    def __init__(self, extensions: tuple[str, ...], watch: Callable[[str], None]) -> None:
        self.extensions = extensions
        self.watch = watch
        self.passed_over: Counter[str] = Counter()

    def images(self, folder: str, prefix: str, above: frozenset[tuple[int, int]]) -> Iterator[str]:
        identity = _identity(folder)
        if identity in above:  # A link back up the tree.
            return
        self.watch(folder)
        for entry in visible_entries(folder):
            if _is_folder(entry):
                yield from self.images(entry.path, f'{prefix}{entry.name}/', above | {identity})
            elif self.takes(entry):
                yield prefix + entry.name

    def takes(self, entry: os.DirEntry[str]) -> bool:
        if entry.name.lower().endswith(self.extensions):
            return True
        if entry.is_symlink() and not os.path.exists(entry.path):
            raise SetupError(
                f'{entry.path} is a link to {os.readlink(entry.path)}, which does not exist. '
                'Mount what it points to, or remove it: a lost folder would change the data or the labels.'
            )
        if not entry.name.endswith(('_boxes.txt', '.csv', '.tsv', '.jsonl')):  # Labels, which have their readers.
            self.passed_over[os.path.splitext(entry.name)[1].lower() or 'without extension'] += 1
        return False


def is_visible(name: str) -> bool:
    """Whether a name is neither hidden nor litter."""
    return name[0] != '.' and name not in _LITTER


def visible_entries(folder: str) -> list[os.DirEntry[str]]:
    """Return what a folder holds, without hidden files and litter."""
    try:
        with os.scandir(folder) as entries:
            return [entry for entry in entries if is_visible(entry.name)]
    except OSError as error:
        raise SetupError(f'Cannot list the folder {folder}: {error.strerror}.') from None


def _is_folder(entry: os.DirEntry[str]) -> bool:
    return os.path.isdir(entry.path) if entry.is_symlink() else entry.is_dir()


def _folders_above(folder: str) -> frozenset[tuple[int, int]]:
    return frozenset(map(_identity, Path(folder).resolve().parents))


def _identity(folder: str | Path) -> tuple[int, int]:
    status = os.stat(folder)
    return status.st_dev, status.st_ino

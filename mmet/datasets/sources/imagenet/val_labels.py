"""The labels of a flat ``val/``, in the files that ImageNet and Tiny ImageNet are handed out with."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from mmet.datasets.sources.index import FileIndex, IndexBuilder, first_few, is_image
from mmet.datasets.sources.scan import visible_entries
from mmet.datasets.sources.text import read_lines
from mmet.errors import SetupError

from .devkit import KIT_NAME, find_kit, read_kit

VAL_PREFIX = 'ILSVRC2012_val_'

_TABLES = ('LOC_val_solution.csv', 'val_annotations.txt')
_KAGGLE_FOLDERS = ('ILSVRC', 'Data', 'CLS-LOC')
_CELL = re.compile(r'[^\s,;|"\']+')
_NUMBER = re.compile(r'\d+$')
_WORDNET_ID = re.compile(r'n\d+')
_MOST_HEADER_LINES = 10


@dataclass(frozen=True)
class Answers:
    """The class of each validation image.

    Attributes:
        path: The file or the kit that says so.
        classes: The class of each image, by its number in a kit and by its name without the ending in a table.
        kit_classes: All the classes of a kit; empty for a table.
    """

    path: str
    classes: dict[str, str]
    kit_classes: frozenset[str] = frozenset()

    def class_of(self, name: str, where: str) -> str:
        """Return the class of the image ``name``, which was found in ``where``."""
        try:
            return self.classes[self.key(name)]
        except KeyError:
            raise self._mismatch(where, f'it has {len(self.classes):,} labels, and none for {name!r}') from None

    def all_classes(self) -> tuple[str, ...]:
        """Return the classes in the order of their labels, for when there are no training images to tell."""
        return tuple(sorted(self.kit_classes or set(self.classes.values())))

    def key(self, name: str) -> str:
        """Return what an image goes by in ``classes``."""
        stem = _stem(name)
        number = _NUMBER.search(stem) if self.kit_classes else None
        return str(int(number[0])) if number else stem

    def require_all(self, names: Iterable[str], where: str) -> None:
        """Stop unless ``names`` are the labelled images, each once: any others give another score."""
        found: dict[str, str] = {}
        for name in names:
            self.class_of(name, where)
            if self.key(name) in found:
                raise self._mismatch(where, f'{found[self.key(name)]!r} and {name!r} are the same image to it')
            found[self.key(name)] = name
        if missing := [key for key in self.classes if key not in found]:
            counts = f'it has {len(self.classes):,} labels for {len(found):,} images'
            raise self._mismatch(where, f'{counts}, and the images {first_few(missing)} are missing')

    def require_classes(self, classes: Collection[str], where: str) -> None:
        """Stop unless these answers were made for the training images in ``where``, which have ``classes``."""
        if unknown := sorted(set(self.classes.values()).difference(classes)):
            raise self._mismatch(where, f'it has images of {first_few(unknown)}, which are no classes there')
        if self.kit_classes and (unknown := sorted(set(classes) - self.kit_classes)):
            raise self._mismatch(where, f'it does not know the classes {first_few(unknown)}')

    def label(self, index: FileIndex, where: str) -> FileIndex:
        """Return the images of ``index`` with their classes, in the order that class folders would have."""
        names = [index.path(row) for row in range(len(index))]
        self.require_all(names, where)
        builder = IndexBuilder()
        for tag, name in sorted((self.class_of(name, where), name) for name in names):
            builder.add(name, tag)
        return builder.build()

    def _mismatch(self, where: str, reason: str) -> SetupError:
        return SetupError(f'{self.path} does not match {where}: {reason}. Download or unpack them again.')


def find_answers(root: str, folder: str) -> str:
    """Return the table or the kit that labels the images in ``folder``; '' if none does, or class folders do."""
    if not os.path.isdir(folder):
        return ''
    path = find_answers_in([*places_beside(root, folder), folder])
    return path if path and _is_flat(folder) else ''


def find_answers_in(places: Sequence[str]) -> str:
    """Return the first table in any of ``places``, or else the first kit, or ''."""
    tables = (os.path.join(place, name) for place in places for name in _TABLES)
    return next(filter(os.path.isfile, tables), '') or next(filter(None, map(find_kit, places)), '')


def is_imagenets_own(path: str) -> bool:
    """Whether a file is one of the lists that the downloads come with, which are not read as label tables."""
    name = os.path.basename(path)
    return name in (*_TABLES, 'words.txt', 'wnids.txt', 'synset_words.txt') or name.startswith(('LOC_', 'ILSVRC'))


def flat_val_advice(root: str, folder: str) -> str:
    """Return where to put the labels, if ``folder`` has ImageNet's validation images; else ''."""
    if any(entry.name.startswith(VAL_PREFIX) and is_image(entry.name) for entry in visible_entries(folder)):
        return f'For ImageNet as downloaded, put {KIT_NAME} or LOC_val_solution.csv in {root or "."}.'
    return ''


def read_answers(path: str, encoding: str | None = None) -> Answers:
    """Read what :func:`find_answers` found."""
    if os.path.basename(path) in _TABLES:
        return Answers(path, _read_table(path, encoding))
    kit = read_kit(path)
    return Answers(path, {str(number): name for number, name in enumerate(kit.truth, 1)}, frozenset(kit.words))


def places_beside(root: str, folder: str) -> list[str]:
    """Return the folders that may hold a download's labels and words. Kaggle's lie three levels up."""
    places = [root or '.', os.path.dirname(folder.rstrip('/')) or '.']
    above = os.path.abspath(places[-1])
    for name in reversed(_KAGGLE_FOLDERS):
        if os.path.basename(above) != name:
            break
        above = os.path.dirname(above)
        places.append(above)
    return list(dict.fromkeys(places))


def folder_of_splits(root: str) -> str:
    """Return ``root``, or the folder below it that holds the splits of Kaggle's download."""
    below = (os.path.join(root, *_KAGGLE_FOLDERS[start:]) for start in range(len(_KAGGLE_FOLDERS)))
    return next(filter(os.path.isdir, below), root)


def _is_flat(folder: str) -> bool:
    """Whether the images are as they came, or only some have been moved into class folders."""
    entries = visible_entries(folder)
    if any(entry.name.startswith(VAL_PREFIX) for entry in entries):
        return True
    return all(entry.name == 'images' for entry in entries if entry.is_dir())


def _read_table(path: str, encoding: str | None) -> dict[str, str]:
    """Both tables have an image, its class and then boxes. Kaggle's has a header."""
    classes: dict[str, str] = {}
    skipped = 0
    for number, line in read_lines(path, encoding):
        cells = _CELL.findall(line)
        if not cells or line.startswith('#'):
            continue
        if row := _image_and_class(cells):
            if classes.setdefault(_stem(row[0]), row[1]) != row[1]:
                raise SetupError(f'{path}, line {number}: an earlier line gives {row[0]!r} another class.')
        elif classes or (skipped := skipped + 1) > _MOST_HEADER_LINES:
            raise SetupError(f'{path}, line {number}: expected an image and a WordNet id, but found {line[:200]!r}.')
    if not classes:
        raise SetupError(f'{path} labels no images. Each line needs an image and a WordNet id. Download it again.')
    return classes


def _image_and_class(cells: list[str]) -> tuple[str, str] | None:
    """Pick them by their looks, since a spreadsheet may have moved the columns or numbered the rows."""
    ids = [cell for cell in cells if _WORDNET_ID.fullmatch(cell)]
    images = [cell for cell in cells if not cell.isdecimal() and cell not in ids]
    if ids and images:
        return images[0], ids[0]
    return (cells[0], cells[1]) if len(cells) > 1 and is_image(cells[0]) else None


def _stem(name: str) -> str:
    return os.path.splitext(name.replace('\\', '/').rpartition('/')[2])[0]

"""Telling by their names the files that were made from one photograph."""

from __future__ import annotations

import re

import numpy as np

from .index import FileIndex

_OPERATION = (
    r'aug(?:mented|mentation)?(?:[-_]?\d{1,4})?|[hv]?flip(?:ped)?(?:[-_]?(?:lr|tb|ud|[hv]|horizontal|vertical))?'
    r'|mirror(?:ed)?|rot(?:ated?|ation)?[-_]?\d{1,3}|rotated|(?:new)?\d{2,3}deg(?:fliplr|fliptb)?|copy(?: \(?\d+\)?)?'
)
# Of cat/7.jpg, these make 7_jpg.rf.<hash>.jpg, cat_original_7.jpg_<uuid>.jpg, and 7_flip.jpg or 7_rot90_aug2.jpg.
_ROBOFLOW = re.compile(r'(.+?)(?:_(jpe?g|png|bmp|webp|tiff?))?\.rf\.[0-9a-z]{16,40}', re.IGNORECASE)
_AUGMENTOR = re.compile(r'.+?_original_(.+)\.(\w+)_[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}')
_BY_HAND = re.compile(rf'(\D*\d.*?)(?:(?:[-_ ]| - )(?:{_OPERATION}))+()', re.IGNORECASE)
_ALL_UP_TO = 50_000
_MOST_OF_ONE = 10


def original_of(path: str) -> str:
    """Return the path of the photograph that a file's name says it was made from; ``path`` if it says none.

    The sides of ``keep_variants=True`` rest on this, so it must never change for a name that it knows.
    """
    folder, slash, name = path.rpartition('/')
    stem, _, ending = name.rpartition('.')
    match = _ROBOFLOW.fullmatch(stem) or _AUGMENTOR.fullmatch(stem) or _BY_HAND.fullmatch(stem)
    return original_of(f'{folder}{slash}{match[1]}.{match[2] or ending}') if match else path


def variant_groups(index: FileIndex, labels: np.ndarray) -> list[list[int]]:
    """Return the rows of each photograph that a class has variants of. A large set is first asked by a sample."""
    step = len(index) // _ALL_UP_TO + 1
    if not any(original_of(path) != path for path in map(index.path, range(0, len(index), step))):
        return []
    groups: dict[tuple[int, str], list[int]] = {}
    marked = set()
    for row, label in enumerate(labels.tolist()):
        original = original_of(path := index.path(row))
        groups.setdefault(key := (label, original.rpartition('.')[0]), []).append(row)
        if original != path:
            marked.add(key)
    # A name that most of a class shares, as in cam1_aug_17.jpg, is not that of one photograph.
    most = np.maximum(np.bincount(labels) // 2, _MOST_OF_ONE)
    return [rows for key, rows in groups.items() if key in marked and len(rows) <= most[key[0]]]

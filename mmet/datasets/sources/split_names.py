"""What splits are called, in the names of folders and files."""

from __future__ import annotations

import os
import re
from functools import lru_cache

SPLIT_NAMES = {
    'train': ('train', 'training', 'ilsvrc2012_img_train'),
    'val': ('val', 'valid', 'validation', 'ilsvrc2012_img_val'),
    'test': ('test', 'testing'),
}
#: Quickly rules out most names.
MAY_NAME_A_SPLIT = re.compile('train|val|test', re.IGNORECASE)


def split_named(name: str) -> str:
    """Return the split that ``name`` is a spelling of, or ''."""
    return next((split for split, spellings in SPLIT_NAMES.items() if name.lower() in spellings), '')


def name_of_split(name: str, list_file: str, folder: str) -> str:
    """Return the split that a dataset reads, by the name that it was given, its list's or its folder's; or ''."""
    hints = (name, os.path.splitext(os.path.basename(list_file))[0], os.path.basename(folder.rstrip('/')))
    return next(filter(None, map(split_named, hints)), '')


def split_in(path: str) -> str:
    """Return the last split that a word of ``path`` names, as in ``data/train-0001.tar``, or ''."""
    return next(filter(None, map(split_named, reversed(words_of(path)))), '')


@lru_cache(4096)
def split_of_folder(folder: str) -> str:
    """Return the split that the first part of a path to name one names, or ''. Later parts may be classes."""
    return next(filter(None, map(split_in, folder.split('/'))), '')


def words_of(name: str) -> list[str]:
    """Return the words of a name such as ``trainLabels_v2``, in lower case."""
    return re.findall(r'[^\W\d_]+', re.sub('(?<=[a-z])(?=[A-Z])', ' ', name).lower())


def find_entry(folder: str, name: str, ending: str = '') -> str:
    """Return the entry of ``folder`` that is ``name`` in any letter case, or under another usual name."""
    exact = os.path.join(folder, name + ending)
    if os.path.exists(exact):
        return exact
    try:
        entries = {entry.lower(): entry for entry in sorted(os.listdir(folder or '.'))}
    except OSError:
        return exact
    spellings = (spelling + ending for spelling in SPLIT_NAMES.get(name, (name.lower(),)))
    return next((os.path.join(folder, entries[s]) for s in spellings if s in entries), exact)

"""What splits are called, in the names of folders and files."""

from __future__ import annotations

import os
import re

SPLIT_NAMES = {
    'train': ('train', 'training', 'ilsvrc2012_img_train'),
    'val': ('val', 'valid', 'validation', 'ilsvrc2012_img_val'),
    'test': ('test',),
}


def split_named(name: str) -> str:
    """Return the split that ``name`` is a spelling of, or ''."""
    return next((split for split, spellings in SPLIT_NAMES.items() if name.lower() in spellings), '')


def split_in(path: str) -> str:
    """Return the last split that a word of ``path`` names, as in ``data/train-0001.tar``, or ''."""
    return next(filter(None, map(split_named, reversed(re.findall('[a-z]+', path.lower())))), '')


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

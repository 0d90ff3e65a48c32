"""The words for classes that are named by WordNet ids, such as "tench" for ``n01440764``."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterator, Sequence
from importlib.util import find_spec

from mmengine.logging import print_log

from mmet.datasets.sources.text import read_lines
from mmet.errors import SetupError

from .devkit import find_kit, read_kit

WORDNET_ID = re.compile(r'n\d{8}')

_FILES = ('LOC_synset_mapping.txt', 'words.txt', 'synset_words.txt')
_ROW = re.compile(r'"?(n\d{8})"?[\s,;|]+([^\t]*)', re.IGNORECASE)
_SHOWN = 3


def find_words(classes: Sequence[str], places: Sequence[str]) -> tuple[str, ...]:
    """Return the words for each class, '' for one that has none; nothing if none has any.

    They come from a download's own files in ``places``, or else from the list that timm ships.
    """
    if not classes or not all(map(WORDNET_ID.fullmatch, classes)):
        return ()
    words: dict[str, str] = {}
    for path in _candidates(places):
        try:
            words = {**_read(path), **words}
        except SetupError as error:  # Words change no label, so a run goes on without them.
            print_log(f'Passed over the words for the classes: {error}', 'current', logging.WARNING)
        if all(name in words for name in classes):
            break
    return tuple(words.get(name, '') for name in classes) if words.keys() & set(classes) else ()


def describe_classes(classes: Sequence[str], words: Sequence[str]) -> str:
    """Return '1,000 classes', followed by the first ids and their words where those are known."""
    count = f'{len(classes):,} classes'
    shown = [f'{name} {word.partition(",")[0]}'.strip() for name, word in zip(classes[:_SHOWN], words)]
    return f'{count} ({", ".join(shown)}{", ..." if len(classes) > _SHOWN else ""})' if shown else count


def _candidates(places: Sequence[str]) -> Iterator[str]:
    yield from filter(os.path.isfile, (os.path.join(place, name) for place in places for name in _FILES))
    yield from filter(None, map(find_kit, places))
    timm = find_spec('timm')  # Importing it would take seconds.
    if timm and timm.origin:
        path = os.path.join(os.path.dirname(timm.origin), 'data', '_info', 'imagenet_synset_to_lemma.txt')
        yield from filter(os.path.isfile, [path])


def _read(path: str) -> dict[str, str]:
    if not path.endswith('.txt'):
        return read_kit(path).words
    rows = (_ROW.match(line) for _, line in read_lines(path))
    return {row[1].lower(): row[2].strip('",;| ') for row in rows if row}

"""The same image in training and in validation, or under two labels."""

from __future__ import annotations

import os
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress

import cv2
import numpy as np

from mmet.datasets.packs.reading import SCHEME, PackedImage
from mmet.datasets.sources.variants import original_of

from .survey import Entry, Survey, patterns, shrink, within

# Most public datasets hold a few copies. Under this share of the images, they hardly move a score.
_HARMLESS_SHARE = 0.01
_BLOCK = 4096
_LEAST_CORRELATION = 0.99
# A copy is this many times nearer than the next images are. Frames from one fixed camera are all near.
_NEARER = 8


def find_copies(survey: Survey, seconds: float) -> Iterator[tuple[bool, str]]:
    """Yield a message for each kind of overlap, and whether there is enough of it to matter."""
    files = [entry for entry in survey.entries if entry.path]
    read = _grouped(within(0.6 * seconds, files), _outline)
    suspects = [entry for group in read if len(group) > 1 and _is_mixed(group) for entry in group]
    identical = _grouped(within(0.2 * seconds, suspects), _checksum)
    # Each way of finding copies, with the entries that it has looked at.
    kinds = {
        'identical': (identical, [entry for group in read for entry in group]),
        'named as augmented variants of one image': _variants(files, 0.2 * seconds),
        'the same but for size or compression': (_look_alikes(survey), [thumb.entry for thumb in survey.thumbnails]),
    }
    for find in (_leaks, _conflicts):
        found = [finding for kind, (groups, seen) in kinds.items() if (finding := find(survey, kind, groups, seen))]
        for share, message in found[:1]:
            for more, other in found[1:]:  # Identical files also look alike, so a later kind has to add something.
                if more > 2 * share or more >= _HARMLESS_SHARE > share:
                    share, message = more, other
            yield share >= _HARMLESS_SHARE, message


def _leaks(survey: Survey, kind: str, groups: list[list[Entry]], seen: list[Entry]) -> tuple[float, str] | None:
    trained = [(group, next((entry for entry in group if entry.split == 'train'), None)) for group in groups]
    pairs = [(entry, twin) for group, twin in trained if twin for entry in group if entry.split == 'val']
    if not pairs:
        return None
    val = sum(entry.split == 'val' for entry in seen)
    coverage = val / survey.sizes['val'] * (len(seen) - val) / survey.sizes['train']
    return _in_all(len(pairs), coverage) / survey.sizes['val'], (
        f'{len(pairs):,} of {val:,} validation images are also in the training set ({kind}): {_examples(pairs)}.'
        f'{_extent(survey, seen)} The score will be too high. Delete the copies from one side.'
    )


def _conflicts(survey: Survey, kind: str, groups: list[list[Entry]], seen: list[Entry]) -> tuple[float, str] | None:
    by_label = [list({entry.label: entry for entry in group if entry.label >= 0}.values()) for group in groups]
    pairs = [(group[0], group[1]) for group in by_label if len(group) > 1]
    if not pairs:
        return None
    classes = ' and '.join(repr(survey.class_name(entry.label)) for entry in pairs[0])
    total = sum(survey.sizes.values())
    return 2 * _in_all(len(pairs), (len(seen) / total) ** 2) / total, (
        f'{len(pairs):,} image(s) have copies under two labels ({kind}), such as {classes}: {_examples(pairs)}.'
        f'{_extent(survey, seen)} No model can get both right. Keep each image under one label.'
    )


def _in_all(pairs: int, coverage: float) -> float:
    """How many pairs the whole data has, if this share of them could be seen. A few may be the only ones."""
    return pairs / coverage if pairs >= 5 else pairs


def _examples(pairs: list[tuple[Entry, Entry]]) -> str:
    return ', '.join(sorted(f'{one.name} = {other.name}' for one, other in pairs)[:3]) + ', ...' * (len(pairs) > 3)


def _extent(survey: Survey, seen: list[Entry]) -> str:
    total = sum(survey.sizes.values())
    return f' Only {len(seen):,} of the {total:,} images were compared.' * (len(seen) < total)


def _grouped(entries: Iterable[Entry], key: Callable[[str], Hashable]) -> list[list[Entry]]:
    groups = defaultdict(list)
    for entry in entries:
        with suppress(OSError):  # The loader reports it.
            groups[key(entry.path)].append(entry)
    return [group for key, group in groups.items() if key != (0, 0)]  # Empty files are no copies.


def _is_mixed(group: list[Entry]) -> bool:
    return len({(entry.split, entry.label) for entry in group}) > 1


def _outline(path: str) -> Hashable:
    if path.startswith(SCHEME):
        return PackedImage(path).key
    with open(path, 'rb', buffering=0) as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(size // 2)
        return size, zlib.crc32(file.read(_BLOCK))


def _checksum(path: str) -> Hashable:
    if path.startswith(SCHEME):
        return PackedImage(path).key
    with open(path, 'rb', buffering=0) as file:
        return len(data := file.read()), zlib.crc32(data)


def _variants(files: list[Entry], seconds: float) -> tuple[list[list[Entry]], list[Entry]]:
    """Plain names repeat by chance, so one of a group has to be marked. ``val_split`` reports its own variants."""
    groups, marked, seen = defaultdict(list), set(), []
    for entry in within(seconds, files):
        seen.append(entry)
        if not getattr(entry.source, 'val_split', None):
            original = original_of(entry.path)
            key = entry.label, os.path.basename(original).rpartition('.')[0]
            groups[key].append(entry)
            if original != entry.path:
                marked.add(key)
    sizes = Counter(entry.label for entry in seen)  # A name that most of a class shares is not one photograph's.
    return [groups[key] for key in marked if len(groups[key]) <= max(sizes[key[0]] // 2, 10)], seen


def _look_alikes(survey: Survey) -> list[list[Entry]]:
    thumbnails = survey.thumbnails
    if len(thumbnails) < 8:
        return []
    rows = patterns([shrink(cv2.cvtColor(thumb.pixels, cv2.COLOR_BGR2GRAY), 16) for thumb in thumbnails])
    likeness = rows @ rows.T
    np.fill_diagonal(likeness, -1)
    nearest, groups = likeness.argmax(1), []
    for one, other in enumerate(nearest.tolist()):
        if one < other and nearest[other] == one and likeness[one, other] >= _LEAST_CORRELATION:
            stands_out = _NEARER * (1 - likeness[one, other]) < 1 - np.partition(likeness[one], -4)[-4] - 1e-3
            if stands_out and _differ_evenly(thumbnails[one].pixels, thumbnails[other].pixels):
                groups.append([thumbnails[one].entry, thumbnails[other].entry])
    return groups


def _differ_evenly(one: np.ndarray, other: np.ndarray) -> bool:
    """Compression changes all of a picture a little. A mark or another colour may be the very label."""
    difference = cv2.absdiff(shrink(one, 16), shrink(other, 16))
    return difference.mean() < 5 and difference.max() < 8 + 8 * difference.mean()

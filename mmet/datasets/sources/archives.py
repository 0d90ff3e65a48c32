"""Recognising data that comes in archives, which only ``mmet pack`` reads."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from mmet.errors import SetupError

from .index import is_image
from .scan import visible_entries
from .tars import open_tar, tar_stem

SPLIT_NAMES = {
    'train': ('train', 'training', 'ilsvrc2012_img_train'),
    'val': ('val', 'valid', 'validation', 'ilsvrc2012_img_val'),
    'test': ('test',),
}
CLASS_TARS, FLAT_TAR = 'a tar for each class', 'a tar of images'
PARQUET, WEBDATASET = 'parquet shards', 'WebDataset shards'

_DEPTH = 2  # As in default/train/0000.parquet.
_MEMBERS_TO_TELL = 8
_CLASS_TAR = re.compile(r'n\d{8}')
_SHARD = re.compile(r'(.*[-_.])?\d+')
_OTHER_DOWNLOADS = re.compile(r'dev[-_ ]?kit|bbox|_t3\b|img_test', re.IGNORECASE)


@dataclass(frozen=True)
class Archives:
    """The files that hold one split.

    Attributes:
        kind: ``CLASS_TARS`` (one tar of them, or the tars themselves), ``FLAT_TAR``, ``PARQUET`` or ``WEBDATASET``.
        paths: The files, sorted.
    """

    kind: str
    paths: tuple[str, ...]


def find_archives(root: str) -> dict[str, Archives]:
    """Return the archives of 'train' and 'val' in the folder ``root``, or those that the file ``root`` is."""
    found: dict[str, dict[str, list[str]]] = {}
    kinds: dict[str, str] = {}
    for path in [root] if os.path.isfile(root) else _files(root, _DEPTH):
        series = re.sub(r'\d+$', '#', _stem_with_folder(path))  # One look inside does for all the shards of a name.
        if kind := kinds.get(series) or _kind(path):
            kinds[series] = kind
            split = {CLASS_TARS: 'train', FLAT_TAR: 'val'}.get(kind) or _split_of(path, root)
            found.setdefault(split, {}).setdefault(kind, []).append(path)
    order = (CLASS_TARS, FLAT_TAR, WEBDATASET, PARQUET)  # Tables of metadata often lie beside the tars.
    chosen = {split: min(found[split], key=order.index) for split in ('train', 'val') if split in found}
    return {split: Archives(kind, tuple(sorted(found[split][kind]))) for split, kind in chosen.items()}


def is_class_tar(path: str) -> bool:
    """Whether a file is named as the tar of one class."""
    return bool(_CLASS_TAR.fullmatch(tar_stem(path)))


def pack_first(root: str, archives: Archives) -> SetupError:
    """Return the error that gives the command to run."""
    source = os.path.abspath(root)
    pack = os.path.join(os.path.dirname(source), f'{tar_stem(source) or os.path.basename(source)}_pack')
    if not os.access(os.path.dirname(pack), os.W_OK):
        pack = os.path.abspath(os.path.basename(pack))
    return SetupError(
        f'The images in {source} are in archives ({archives.kind}: {os.path.basename(archives.paths[0])}), which '
        'cannot be read at random. Make a pack of them, which needs no unpacking:\n'
        f'    {shlex.join(["mmet", "pack", source, pack])}\n'
        f'Then pass --data-root {shlex.quote(pack)}'
    )


def _files(folder: str, depth: int) -> Iterator[str]:
    """Yield the tars and tables in ``folder`` and below. A folder of images is not searched."""
    try:
        entries = sorted(visible_entries(folder), key=lambda entry: entry.name)
    except SetupError:
        return
    yield from (e.path for e in entries if (tar_stem(e.name) or e.name.endswith('.parquet')) and not e.is_dir())
    for entry in entries if depth else ():
        if entry.is_dir() and not _CLASS_TAR.fullmatch(entry.name):
            yield from _files(entry.path, depth - 1)


def _stem_with_folder(path: str) -> str:
    return os.path.join(os.path.dirname(path), tar_stem(path) or os.path.basename(path))


def _kind(path: str) -> str:
    """Tell what a file is by its name, or else by its first members; '' for anything else."""
    stem = tar_stem(path).lower()
    if path.endswith('.parquet'):
        return PARQUET
    if not stem or _OTHER_DOWNLOADS.search(stem):
        return ''
    if is_class_tar(path) or stem == 'ilsvrc2012_img_train':
        return CLASS_TARS
    if stem == 'ilsvrc2012_img_val':
        return FLAT_TAR
    try:
        with open_tar(path) as tar:
            for name, _ in islice(tar.members(), _MEMBERS_TO_TELL):
                if tar_stem(name):
                    return CLASS_TARS
                if name.endswith('.cls'):
                    return WEBDATASET
                if is_image(name) and name.startswith('ILSVRC2012_val_') and not _SHARD.fullmatch(stem):
                    return FLAT_TAR
    except SetupError:  # Reading it will say what is wrong.
        return WEBDATASET if _SHARD.fullmatch(stem) else CLASS_TARS
    return ''


def _split_of(path: str, root: str) -> str:
    """Return the split that a shard's name or its folder names. Shards that name none are for training."""
    relative = os.path.basename(path) if path == root else os.path.relpath(path, root)
    words = reversed(re.findall('[a-z]+', relative.lower()))
    return next((split for word in words for split, names in SPLIT_NAMES.items() if word in names), 'train')

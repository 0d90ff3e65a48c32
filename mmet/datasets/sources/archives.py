"""Finding data that comes in archives, which only ``mmet pack`` reads."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mmet.errors import SetupError

from .imagenet.class_words import WORDNET_ID
from .imagenet.originals import OTHER_DOWNLOADS
from .records import ArchiveStream
from .scan import readable_entries
from .split_names import split_in
from .tars import tar_stem

_DEPTH = 2  # As in default/train/0000.parquet.


@dataclass(frozen=True)
class Archives:
    """The files that hold one split, sorted, and the stream that reads them."""

    reader: type[ArchiveStream]
    paths: tuple[str, ...]

    def pack_first(self, root: str) -> SetupError:
        """Return the error that gives the command to run."""
        source = os.path.abspath(root)
        pack = os.path.join(os.path.dirname(source), f'{tar_stem(source) or os.path.basename(source)}_pack')
        if not os.access(os.path.dirname(pack), os.W_OK):
            pack = os.path.abspath(os.path.basename(pack))
        return SetupError(
            f'The images in {source} are in archives ({self.reader.KIND}: {os.path.basename(self.paths[0])}), which '
            'cannot be read at random. Make a pack of them, which needs no unpacking:\n'
            f'    {shlex.join(["mmet", "pack", source, pack])}\n'
            f'Then pass --data-root {shlex.quote(pack)}'
        )


def archives_in(root: str, formats: Sequence[type[ArchiveStream]]) -> dict[str, Archives]:
    """Return the archives of each split in the folder ``root``, or those that the file ``root`` is."""
    found: dict[str, dict[type[ArchiveStream], list[str]]] = {}
    readers: dict[tuple[str, str], type[ArchiveStream]] = {}
    for path in [root] if os.path.isfile(root) else _files(root, _DEPTH):
        if OTHER_DOWNLOADS.search(tar_stem(path)):
            continue
        # One look inside does for all the shards of a name.
        series = os.path.dirname(path), re.sub(r'\d+$', '#', tar_stem(path) or path)
        if reader := readers.get(series) or next((form for form in formats if form.recognises(path)), None):
            readers[series] = reader
            named = split_in(os.path.basename(path) if path == root else os.path.relpath(path, root))
            found.setdefault(reader.SPLIT or named or 'train', {}).setdefault(reader, []).append(path)
    chosen = {split: min(kinds, key=formats.index) for split, kinds in found.items()}
    return {split: Archives(reader, tuple(sorted(found[split][reader]))) for split, reader in chosen.items()}


def _files(folder: str, depth: int) -> Iterator[str]:
    """Yield the tars and parquet files in ``folder`` and below. ImageNet's class folders are not searched."""
    entries = readable_entries(folder, lambda folder: None)
    yield from (e.path for e in entries if (tar_stem(e.name) or e.name.endswith('.parquet')) and not e.is_dir())
    for entry in entries if depth else ():
        if entry.is_dir() and not WORDNET_ID.fullmatch(entry.name):
            yield from _files(entry.path, depth - 1)

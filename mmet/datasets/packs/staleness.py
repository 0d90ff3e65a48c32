"""Noticing, within a second or so, that a pack's source has changed since it was packed."""

from __future__ import annotations

import os
import shlex
import time
from contextlib import suppress
from itertools import takewhile

from mmet.datasets.sources.index import is_image
from mmet.datasets.sources.scan import is_visible
from mmet.datasets.sources.streams import open_source
from mmet.datasets.sources.tables.files import ENDINGS
from mmet.datasets.sources.tars import TAR_ENDINGS
from mmet.errors import SetupError

from .manifest import MANIFEST, Manifest

#: A source of up to so many images is indexed again. Of a larger one, only the times are looked at.
MOST_TO_INDEX = 20_000
_SECONDS = 1.0
_MOST_TO_ENTER = 20  # More folders than this are classes, whose own times show what came and went.


def staleness(folder: str, manifest: Manifest) -> str:
    """Return a warning if the source of the pack in ``folder`` has changed; '' if it has not, or is gone."""
    command = ['mmet', 'pack', manifest.source, f'{os.path.normpath(folder)}_new']
    command += ['--label-column', manifest.label_column] if manifest.label_column else []
    advice = f'The pack {folder} keeps the old images and labels. For the new ones, pack again: {shlex.join(command)}'
    if sum(state.count for state in manifest.splits.values()) > MOST_TO_INDEX:
        packed = manifest.source_time or os.stat(os.path.join(folder, MANIFEST)).st_mtime_ns
        when, path = last_change(manifest.source, time.monotonic() + _SECONDS)
        return f'{path} has changed since it was packed. {advice}' if when > packed else ''
    try:
        source = open_source(manifest.source, manifest.label_column, quiet=True)
    except SetupError:  # Its images may have been deleted to make room, or its disk is not mounted.
        return ''
    is_same = source.as_packed(manifest.splits).fingerprint == manifest.fingerprint
    return '' if is_same else f'{manifest.source} has changed since it was packed. {advice}'


def last_change(root: str, deadline: float = float('inf')) -> tuple[int, str]:
    """Return the latest time among the folders, tables and archives under ``root`` found by ``deadline``, and whose."""
    latest, folders, seen = (0, ''), [root], set()
    if os.path.isfile(root):
        return os.stat(root).st_mtime_ns, root
    for folder in folders:
        inner = []
        with suppress(OSError), os.scandir(folder) as entries:
            for entry in takewhile(lambda _: time.monotonic() < deadline, entries):
                is_folder = not is_image(entry.name) and entry.is_dir()
                if is_visible(entry.name) and (is_folder or entry.name.endswith((*ENDINGS, *TAR_ENDINGS))):
                    latest = max(latest, (entry.stat().st_mtime_ns, entry.path))
                    inner += [entry.path] * is_folder
        if len(inner) <= _MOST_TO_ENTER and (real := os.path.realpath(folder)) not in seen:
            seen.add(real)
            folders += inner
    return latest

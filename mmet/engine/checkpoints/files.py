"""The names of checkpoints, and telling a whole one from a damaged one. Ask `RunDir` for those of a run."""

from __future__ import annotations

import os
import pickle
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

import torch

from mmet.errors import CheckpointError

POINTER = 'last_checkpoint'
# A run that is stopped in mid-epoch is saved under this name, whatever the hook's own.
STEP_TEMPLATE = 'iter_{}.pth'


def list_checkpoints(folder: Path, template: str = 'epoch_{}.pth') -> list[Path]:
    """The periodic checkpoints in ``folder``, the highest number first."""
    patterns = [r'(\d+)'.join(map(re.escape, re.split(r'\{[^}]*\}', name))) for name in (template, STEP_TEMPLATE)]
    found = []
    for path in folder.iterdir() if folder.is_dir() else ():
        match = re.fullmatch('|'.join(patterns), path.name)
        if match and path.is_file():
            found.append((int(match[match.lastindex]) if match.lastindex else 0, path))
    return [path for _, path in sorted(found, reverse=True)]


def read_pointer(pointer: Path) -> Path | None:
    """The checkpoint that a ``last_checkpoint`` file names."""
    text = os.fsdecode(pointer.read_bytes()).strip() if pointer.is_file() else ''
    return Path(text) if text and '\0' not in text else None


def newest_whole(paths: list[Path], pointer: Path, warn: Callable[[str], None]) -> Path | None:
    """The checkpoint that ``pointer`` names if it is whole, or else the furthest whole one of ``paths``."""
    named = (read_pointer(pointer) or Path()).name
    if named and named not in [path.name for path in paths]:
        warn(f'{pointer} names {named}, which is gone.')
    damaged = []
    first = [path for path in paths if path.name == named]
    for group in (first, [path for path in paths if path not in first]):
        for path in sorted(group, key=_saved_step, reverse=True):
            problem = find_damage(path)
            if problem is None:
                return path
            warn(f'{path} is damaged ({problem}): falling back to an earlier checkpoint.')
            damaged.append(path.name)
    if damaged:
        raise CheckpointError(
            f'Cannot resume: every checkpoint in {paths[0].parent} is damaged ({", ".join(damaged)}). '
            'To start again, use another work directory.'
        )
    return None


def find_damage(path: Path) -> str | None:
    """Why ``path`` is not a whole checkpoint; None if it is. torch itself does not verify the checksums."""
    try:
        with zipfile.ZipFile(path) as archive:
            entry = archive.testzip()
    except (zipfile.BadZipFile, OSError, EOFError, ValueError, NotImplementedError, zlib.error) as error:
        return f'cut short or overwritten: {error}'
    return f'wrong checksum in {entry}' if entry else None


def saved_meta(path: Path) -> dict:
    """The ``meta`` of a checkpoint, without reading its tensors; nothing if the file does not open."""
    try:
        return torch.load(str(path), map_location='cpu', weights_only=True, mmap=True)['meta']
    except (RuntimeError, OSError, EOFError, ValueError, KeyError, pickle.UnpicklingError):
        return {}


def _saved_step(path: Path) -> float:
    """The step in the file. One that does not open sorts first, so that it is reported."""
    return saved_meta(path).get('iter', float('inf'))


def has_checkpoint(work_dir: Path) -> bool:
    """Whether a run in ``work_dir`` has saved anything to resume from."""
    return (work_dir / POINTER).is_file() or bool(list_checkpoints(work_dir))

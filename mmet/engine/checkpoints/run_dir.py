"""Reading a work directory. Nothing else knows what lies where in one."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mmet.engine.hooks import history
from mmet.errors import CheckpointError
from mmet.weights.reading import read_outline

from . import record
from .files import POINTER, has_checkpoint, list_checkpoints, newest_whole, read_pointer

_EXTENSION = re.compile(r'extend_(\d+)')


@dataclass(frozen=True)
class RunDir:
    """The work directory of a run or of an extension, which need not exist.

    Attributes:
        path: The directory.
        template: The checkpoint hook's name for its files.
        out_dir: Where that hook saves, if the caller knows. Otherwise the directory's pointer tells.
    """

    path: Path
    template: str = 'epoch_{}.pth'
    out_dir: Path | None = None

    @property
    def has_checkpoint(self) -> bool:
        """Whether a run here has saved anything to resume from."""
        return has_checkpoint(self.path)

    @property
    def checkpoint_folder(self) -> Path:
        """The directory itself, unless the hook's ``out_dir`` sent the checkpoints elsewhere."""
        if self.out_dir is not None:
            return self.out_dir
        named = read_pointer(self.path / POINTER)
        return named.parent if named and not any(self.path.glob('*.pth')) and named.is_file() else self.path

    def checkpoints(self) -> list[Path]:
        """All files of weights, whatever they are called, by name."""
        return sorted(path for path in self.checkpoint_folder.glob('*.pth') if not path.name.startswith('.'))

    def bests(self) -> list[Path]:
        """The checkpoints that were kept for their score."""
        return [path for path in self.checkpoints() if path.name.startswith('best_')]

    def periodic(self) -> list[Path]:
        """The checkpoints to resume from, the highest number first."""
        return list_checkpoints(self.checkpoint_folder, self.template)

    def last(self, warn: Callable[[str], None] = warnings.warn) -> Path | None:
        """The furthest checkpoint to resume from that is whole."""
        return newest_whole(self._resumable(), self.path / POINTER, warn)

    def last_meta(self) -> dict[str, Any]:
        """The ``meta`` of a late checkpoint, for what does not change during a run; empty if none opens."""
        for path in [*self._resumable(), *self.bests()]:
            try:
                return read_outline(path).get('meta') or {}
            except CheckpointError:
                continue
        return {}

    def history(self, strict: bool = False) -> list[dict[str, Any]]:
        """The validations so far, in order. A stock loop writes none."""
        return history.read_history(self.path / history.FILE_NAME, strict)

    def scores(self) -> dict[int, dict[str, float]]:
        """The metrics of each validation, by step."""
        return {validation['step']: validation['metrics'] for validation in self.history()}

    def record(self) -> record.RunRecord:
        """The flags of the run, and whether it has finished."""
        return record.read_record(self.path / record.FILE_NAME)

    def configs(self) -> list[Path]:
        """The files that may be the config that the Runner saved."""
        return sorted(self.path.glob('*.py'))

    @property
    def run(self) -> RunDir:
        """The directory of the run that this one extends, or else this one."""
        return RunDir(self.path.parent) if _EXTENSION.fullmatch(self.path.name) else self

    def extension(self, number: int) -> RunDir:
        """The directory of the run's extension ``number``; for 0, its own."""
        return RunDir(self.path / f'extend_{number}') if number else self

    def extensions(self) -> list[int]:
        """The numbers of the extensions that have a directory, in order."""
        matches = (_EXTENSION.fullmatch(path.name) for path in self.path.glob('extend_*'))
        return sorted(int(match[1]) for match in matches if match)

    def _resumable(self) -> list[Path]:
        """The periodic checkpoints, and that of the pointer: the hook may have names of its own."""
        paths, named = self.periodic(), read_pointer(self.path / POINTER)
        if named and (path := self.checkpoint_folder / named.name) not in paths and path.is_file():
            paths.append(path)
        return paths

"""The finished trials of a search, kept on disk so that a killed search repeats none."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from mmet.analysis.output import FORMAT_VERSION, make_directory, write_json
from mmet.engine.checkpoints.files import POINTER
from mmet.errors import SetupError

from .algorithms import Sizes

_UNSET = '(not set)'
_MOST_CHANGES_SHOWN = 8


@dataclass(frozen=True)
class Trial:
    """A finished trial.

    Attributes:
        sizes: The size of each stage that it covers.
        accuracy: Its score; None if it diverged.
        wall_time: The seconds that it took, in the launch that finished it.
    """

    sizes: Sizes
    accuracy: float | None
    wall_time: float


class TrialStore:
    """A search's work directory: ``trials.json``, and a folder for each trial's log and checkpoints.

    Args:
        work_dir: The search's work directory.
        identity: All that the trials' results depend on, as plain data. A directory with work done under
            another identity is refused, and left as it is.
    """

    def __init__(self, work_dir: Path, identity: Mapping[str, Any]) -> None:
        self.path = work_dir / 'trials.json'
        self.identity = json.loads(json.dumps(identity, default=repr), parse_constant=str)
        self._folders = work_dir / 'trials'
        stored_identity, self.trials = _read(self.path) if self.path.exists() else ({}, {})
        changes = list(_changes(stored_identity, self.identity))
        if changes and (self.trials or any(self._folders.glob('*/*.pth'))):
            listed = '\n  '.join(changes[:_MOST_CHANGES_SHOWN]) if stored_identity else 'trials.json is gone'
            raise SetupError(
                f'{work_dir} holds a search whose config or settings have changed, so that its trials would '
                f'not be comparable:\n  {listed}\nUndo the change to go on, or give another --work-dir.'
            )

    def save(self) -> None:
        """Write ``trials.json``. A kill leaves either the old file or the new one."""
        make_directory(self.path.parent)
        write_json(self.path, {'trials': list(map(asdict, self.trials.values())), 'identity': self.identity})

    def folder(self, sizes: Sizes) -> Path:
        """The work directory of one trial."""
        return self._folders / '-'.join(map(str, sizes))

    def remove_checkpoints(self, sizes: Sizes, spare: str | None = None) -> None:
        """Remove a trial's checkpoints, whole or half-written, but for the one named ``spare``."""
        folder = self.folder(sizes)
        for path in [*folder.glob('*.pth*'), folder / POINTER]:
            if path.name != spare:
                path.unlink(missing_ok=True)


def _read(path: Path) -> tuple[dict[str, Any], dict[Sizes, Trial]]:
    try:
        content = json.loads(path.read_text(encoding='utf-8-sig'))
        version = content['format_version']
        if version == FORMAT_VERSION:
            trials = [Trial(**{**entry, 'sizes': tuple(entry['sizes'])}) for entry in content['trials']]
            return dict(content['identity']), {trial.sizes: trial for trial in trials}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise SetupError(f'{path} is damaged ({error}). Mend it, or give another --work-dir.') from error
    raise SetupError(f'{path} has format version {version}. Upgrade mmet to go on with that search.')


def _changes(old: Any, new: Any, path: str = '') -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            yield from _changes(old.get(key, _UNSET), new.get(key, _UNSET), f'{path}.{key}' if path else key)
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, (before, after) in enumerate(zip(old, new)):
            yield from _changes(before, after, f'{path}.{index}')
    elif old != new:
        yield f'{path}: {old} -> {new}'

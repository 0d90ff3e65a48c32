"""The finished trials of a search, kept on disk so that a killed search repeats none."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from mmet.analysis.output import FORMAT_VERSION, make_directory, write_json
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
    """``trials.json`` in a search's work directory.

    Args:
        work_dir: The search's work directory.
        identity: All that the trials' results depend on, as plain data. A store that was begun with another
            identity is refused, and left as it is.
    """

    def __init__(self, work_dir: Path, identity: Mapping[str, Any]) -> None:
        self.path = _store_path(work_dir)
        self.identity = json.loads(json.dumps(identity, default=repr))
        stored = _read(self.path)
        self.trials: dict[Sizes, Trial] = {} if stored is None else stored[1]
        changes = [] if stored is None else list(_changes(stored[0], self.identity))
        if changes:
            listed = '\n  '.join(changes[:_MOST_CHANGES_SHOWN])
            raise SetupError(
                f'{work_dir} holds a search with other settings, whose trials would not be comparable:\n'
                f'  {listed}\nUndo the change to go on with that search, or give another --work-dir.'
            )

    def save(self) -> None:
        """Write the store. A kill leaves either the old file or the new one."""
        make_directory(self.path.parent)
        trials = [asdict(trial) for trial in self.trials.values()]
        write_json(self.path, {'trials': trials, 'identity': json.dumps(self.identity)})


def stored_identity(work_dir: Path) -> dict[str, Any]:
    """Return the identity of the search in ``work_dir``; it is empty if none was begun there."""
    stored = _read(_store_path(work_dir))
    return {} if stored is None else stored[0]


def _store_path(work_dir: Path) -> Path:
    return work_dir / 'trials.json'


def _read(path: Path) -> tuple[dict[str, Any], dict[Sizes, Trial]] | None:
    if not path.exists():
        return None
    try:
        content = json.loads(path.read_text(encoding='utf-8-sig'))
        version = content['format_version']
        if version == FORMAT_VERSION:
            trials = [Trial(**{**entry, 'sizes': tuple(entry['sizes'])}) for entry in content['trials']]
            return json.loads(content['identity']), {trial.sizes: trial for trial in trials}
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

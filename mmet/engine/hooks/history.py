"""``history.jsonl``: one line for each validation, with the time and the compute spent by then."""

from __future__ import annotations

import json
from numbers import Real
from pathlib import Path
from typing import Any

from mmengine.dist import master_only
from mmengine.hooks import Hook

from mmet.files import atomic_write

FORMAT_VERSION = 1
FILE_NAME = 'history.jsonl'


class HistoryHook(Hook):
    """Keeps the history of a work directory as that of one run, however often it is resumed."""

    priority = 'LOW'

    def __init__(self) -> None:
        self._lines: list[str] | None = None

    @master_only
    def before_train(self, runner: Any) -> None:
        # Later lines are of work that was lost and will be done again.
        self._lines = [line for line in _read(Path(runner.work_dir) / FILE_NAME) if _step(line) <= runner.iter]

    def after_train(self, runner: Any) -> None:
        self._lines = None

    def after_val_epoch(self, runner: Any, metrics: Any = None) -> None:
        if self._lines is None:
            return
        loop, path = runner.train_loop, Path(runner.work_dir) / FILE_NAME
        record = dict(
            format_version=FORMAT_VERSION,
            epoch=loop.epoch,
            step=loop.iter,
            **loop.spent(),
            metrics={name: float(value) for name, value in (metrics or {}).items() if isinstance(value, Real)},
        )
        if self._lines and _step(self._lines[-1]) == loop.iter:
            self._lines.pop()
        self._lines.append(json.dumps(record))
        with atomic_write(path) as file:
            file.write(''.join(f'{line}\n' for line in self._lines).encode())


def _read(path: Path) -> list[str]:
    return path.read_text(encoding='utf-8-sig', errors='replace').splitlines() if path.exists() else []


def _step(line: str) -> float:
    try:
        return float(json.loads(line)['step'])
    except (ValueError, KeyError, TypeError):
        return float('inf')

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
        self._training = False

    @master_only
    def before_train(self, runner: Any) -> None:
        self._training = True

    def after_train(self, runner: Any) -> None:
        self._training = False

    def after_val_epoch(self, runner: Any, metrics: Any = None) -> None:
        if not self._training:
            return
        loop, path = runner.train_loop, Path(runner.work_dir) / FILE_NAME
        record = dict(
            format_version=FORMAT_VERSION,
            epoch=loop.epoch,
            step=loop.iter,
            **loop.spent(),
            metrics={
                name: float(value) for name, value in (metrics or {}).items() if isinstance(value, Real)
            },
        )
        # Lines from this step on belong to work that was lost and is being done again.
        earlier = [line for line in _lines(path) if _step(line) < loop.iter]
        with atomic_write(path) as file:
            file.write(''.join(f'{line}\n' for line in [*earlier, json.dumps(record)]).encode())


def _lines(path: Path) -> list[str]:
    return path.read_text(encoding='utf-8-sig', errors='replace').splitlines() if path.exists() else []


def _step(line: str) -> float:
    try:
        return float(json.loads(line)['step'])
    except (ValueError, KeyError, TypeError):
        return float('inf')

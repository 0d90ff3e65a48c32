"""The validations of a run that used a stock mmengine loop, recovered from its text logs."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

_LINE = re.compile(r'(\d{4}/\d\d/\d\d \d\d:\d\d:\d\d) - .*? - INFO - (.*)')
_RESUMED = re.compile(r'resumed epoch: (\d+), iter: (\d+)')
_TRAINED = re.compile(r'(Epoch|Iter)\(train\) *\[ *(\d+)|Saving checkpoint at (\d+) (epoch|iter)')
_VALIDATED = re.compile(r'(?:Epoch\(val\) *\[ *(\d+)\]|Iter\(val\) *)\[ *\d+/\d+\](.*)')
_METRIC = re.compile(r'(\S+): (-?\d+(?:\.\d+)?(?:e[-+]?\d+)?|nan)(?!\S)')
_NOT_METRICS = ('time', 'data_time', 'memory')
_TRAINING_BEGINS = 'Checkpoints will be saved to'


@dataclass
class _Attempt:
    """One launch. Positions are in epochs, or in iterations where the log counts those."""

    resumed: tuple[int, int] | None = None
    by_epoch: bool = True
    seconds_at: dict[int, float] = field(default_factory=dict)
    validations: list[tuple[int, float, dict[str, float]]] = field(default_factory=list)

    @property
    def start(self) -> int:
        return 0 if self.resumed is None else self.resumed[0 if self.by_epoch else 1]


def read_stock_logs(work_dir: Path) -> list[dict[str, Any]]:
    """Return records like those of ``history.jsonl``, from the logs in ``work_dir`` or its launch folders.

    A resumed launch continues the clock of the one before it from its checkpoint, so neither the time
    between launches nor the lost work counts. A launch that did not resume starts the run afresh.
    """
    pattern = f'{"[0-9]" * 8}_{"[0-9]" * 6}.log'
    logs = sorted([*work_dir.glob(pattern), *work_dir.glob(f'*/{pattern}')], key=lambda log: log.name)
    records: dict[int, dict[str, Any]] = {}
    seconds_at: dict[int, float] = {}
    for attempt in map(_read_attempt, logs):
        if not attempt.seconds_at:
            continue
        records = {at: record for at, record in records.items() if at <= attempt.start}
        seconds_at = {at: seconds for at, seconds in seconds_at.items() if at <= attempt.start}
        offset = max(seconds_at.values(), default=0.0)
        seconds_at.update({at: offset + seconds for at, seconds in attempt.seconds_at.items()})
        for at, seconds, metrics in attempt.validations:
            epoch = at if attempt.by_epoch else None
            records[at] = dict(epoch=epoch, compute=epoch, wall_time=offset + seconds, metrics=metrics)
    return list(records.values())


def _read_attempt(log: Path) -> _Attempt:
    attempt = _Attempt()
    began = None
    position = None
    for line in log.read_text(encoding='utf-8-sig', errors='replace').splitlines():
        if not (match := _LINE.match(line)):
            continue
        now, message = datetime.strptime(match[1], '%Y/%m/%d %H:%M:%S'), match[2]
        if began is None or message.startswith(_TRAINING_BEGINS):
            began = now
        seconds = (now - began).total_seconds()
        if match := _RESUMED.match(message):
            attempt.resumed = int(match[1]), int(match[2])
        elif match := _TRAINED.match(message):
            attempt.by_epoch = (match[1] or match[4]).lower() == 'epoch'
            position = int(match[2] or match[3])
            attempt.seconds_at[position] = seconds
        elif (match := _VALIDATED.match(message)) and position is not None and 'eta:' not in message:
            metrics = {k: float(v) for k, v in _METRIC.findall(match[2]) if k not in _NOT_METRICS}
            if metrics:
                position = int(match[1] or position)
                attempt.seconds_at[position] = seconds
                attempt.validations.append((position, seconds, metrics))
    return attempt

"""The measured runs, one row each, in a CSV file."""

from __future__ import annotations

import argparse
import csv
import io
import threading
from dataclasses import astuple, dataclass, fields, replace
from pathlib import Path
from typing import Any

from mmet.errors import SetupError
from mmet.files import atomic_write

FORMAT_VERSION = 2


@dataclass(frozen=True)
class Trial:
    """What to run, for ``epochs`` equivalent epochs. ``scored_on`` is ``'val'``, or ``'held_out'`` to try an LR."""

    study: str
    arm: str
    scored_on: str
    epochs: float
    lr: float
    seed: int


@dataclass(frozen=True)
class Result:
    """What a run gave. ``cpu_seconds`` count from the building of the Runner, and leave out validation."""

    top1: float
    scored_images: int
    compute: float
    cpu_seconds: float
    processor: str


class Rows(dict[Trial, Any]):
    """The results in ``path``, which need not exist yet. New ones name ``machine`` after their processor."""

    result_kind: type = Result

    def __init__(self, path: Path, machine: str = '') -> None:
        self.path, self._machine, self._lock = path, machine, threading.Lock()
        for row in csv.DictReader(path.read_text(encoding='utf-8-sig').splitlines() if path.exists() else ()):
            if row.get('format_version') != str(FORMAT_VERSION):
                raise SetupError(f'{path} is not a file of results in format {FORMAT_VERSION}. Give another --results.')
            self[_parse(Trial, row)] = _parse(self.result_kind, row)

    def add(self, trial: Trial, result: Any) -> None:
        """Keep one more, on disk too."""
        if self._machine:
            result = replace(result, processor=f'{result.processor} on {self._machine}')
        with self._lock:
            self[trial] = result
            text = io.StringIO()
            writer = csv.writer(text, lineterminator='\n')
            writer.writerow([*(field.name for kind in (trial, result) for field in fields(kind)), 'format_version'])
            rows = sorted((*astuple(key), *astuple(value), FORMAT_VERSION) for key, value in self.items())
            writer.writerows([f'{cell:g}' if isinstance(cell, float) else cell for cell in row] for row in rows)
            with atomic_write(self.path) as file:
                file.write(text.getvalue().encode())

    def of(self, *start: Any) -> dict[Trial, Any]:
        """The runs whose `Trial` begins with these fields."""
        return {trial: result for trial, result in list(self.items()) if astuple(trial)[: len(start)] == start}


def add_output_arguments(parser: argparse.ArgumentParser, name: str) -> None:
    """Add the flags for the rows and the plot of the comparison that ``docs/`` has under ``name``."""
    parser.add_argument('--results', type=Path, default=Path(f'docs/{name}.csv'), help='default: %(default)s')
    parser.add_argument('--plot', type=Path, default=Path(f'docs/images/{name}.png'), help='default: %(default)s')
    parser.add_argument(
        '--machine', default='', help='a name for this machine, if the results have another with the same processor'
    )


def _parse(kind: Any, row: dict[str, str]) -> Any:
    types: dict[Any, Any] = {'int': int, 'float': float, 'str': str}
    return kind(*(types[field.type](row[field.name]) for field in fields(kind)))

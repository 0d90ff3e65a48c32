"""One run, on one core, and its stored result."""

from __future__ import annotations

import json
import os
import sys
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from mmengine.hooks import Hook
from mmengine.runner import Runner

from mmet.engine import CurriculumTrainLoop
from mmet.errors import DivergedError, SetupError
from mmet.files import atomic_write

from .arms import ARMS, make_config

FORMAT_VERSION = 1
# A run that had less of its core than this shared the machine, and its time is not used.
_IDLE = 0.97


@dataclass(frozen=True)
class Trial:
    """What to run. ``epochs`` are the baseline's."""

    model: str
    arm: str
    epochs: int
    lr: float
    seed: int

    @property
    def name(self) -> str:
        return f'{self.model}_{self.arm}_{self.epochs}e_lr{self.lr:g}_seed{self.seed}'


@dataclass(frozen=True)
class Result:
    """A run's validations, each with ``wall_time``, ``compute``, ``size`` and ``accuracy``; none if it diverged."""

    points: list[dict[str, Any]]
    core_share: float

    @property
    def accuracy(self) -> float:
        return self.points[-1]['accuracy'] if self.points else 0.0

    @property
    def timed(self) -> bool:
        """Whether the run had its core to itself."""
        return bool(self.points) and self.core_share >= _IDLE


class _Stopwatch(Hook):
    """Times a run from the building of its Runner. It stops for validation, which the arms do unequally often."""

    def __init__(self) -> None:
        self.points: list[dict[str, Any]] = []
        self._start = self._paused = time.perf_counter()

    def before_val(self, runner: Any) -> None:
        self._paused = time.perf_counter()

    def after_val_epoch(self, runner: Any, metrics: Any = None) -> None:
        loop = runner.train_loop
        spent = loop.spent() if isinstance(loop, CurriculumTrainLoop) else dict(compute=loop.epoch, size=None)
        self.points.append(
            dict(
                wall_time=self._paused - self._start,
                compute=spent['compute'],
                size=spent['size'],
                accuracy=metrics['accuracy/top1'],
            )
        )
        self._start += time.perf_counter() - self._paused


def run_trial(trial: Trial, data_root: str, work_dir: Path, curve: bool) -> None:
    """Train, validating after each epoch if ``curve`` and else only at the end, and store the result."""
    torch.set_num_threads(1)
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # The log is in the work directory too.
    cfg = make_config(trial.model, ARMS[trial.arm], data_root, trial.epochs, trial.lr, trial.seed)
    cfg.work_dir = str(work_dir / 'logs' / trial.name)
    cfg.train_cfg.val_interval = 1 if curve else trial.epochs
    wall, cpu, stopwatch = time.perf_counter(), time.process_time(), _Stopwatch()
    runner = Runner.from_cfg(cfg)
    runner.register_hook(stopwatch)
    try:
        runner.train()
    except DivergedError:
        stopwatch.points.clear()
    result = Result(stopwatch.points, (time.process_time() - cpu) / (time.perf_counter() - wall))
    record = dict(format_version=FORMAT_VERSION, data_root=str(Path(data_root).resolve()), result=asdict(result))
    with atomic_write(work_dir / f'{trial.name}.json') as file:
        file.write(json.dumps(record, indent=1).encode())


def read_result(trial: Trial, data_root: str, work_dir: Path) -> Result | None:
    """The stored result of ``trial``, if it has run."""
    path = work_dir / f'{trial.name}.json'
    if not path.exists():
        return None
    record = json.loads(path.read_text())
    if (record['format_version'], record['data_root']) != (FORMAT_VERSION, str(Path(data_root).resolve())):
        raise SetupError(f'{path} is of other data or another version. Use a new --work-dir.')
    return Result(**record['result'])

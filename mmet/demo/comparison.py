"""Training the small ResNet twice: as a baseline that converges, and under ET++ with Muon."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mmengine.config import Config
from mmengine.hooks import Hook
from mmengine.registry import DefaultScope
from mmengine.runner import Runner
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from mmet.analysis.runs import Run, read_run
from mmet.datasets.loading.loader import build_dataset
from mmet.engine.checkpoints.run_dir import RunDir
from mmet.engine.config.flags import Flags
from mmet.engine.config.passes import apply_passes
from mmet.engine.config.reading import read_config_file
from mmet.engine.config.start import Start
from mmet.engine.launch.runner import build_runner
from mmet.terminal.logs import routed_logs

CONFIG = 'custom/resnet_112px.py'
#: Of the baseline's compute.
SHARE = 1 / 6
_BASELINE_LR = 0.016  # The best of the baseline's sweeps on photographs, too.
_BATCH_SIZE, _VALIDATIONS = 32, 6


class _Bar(Hook):
    """Moves one progress bar with the budget spent."""

    def __init__(self, bars: Progress, name: str) -> None:
        self._bars = bars
        self._task = bars.add_task(name, total=1, size='', accuracy='')

    def after_train_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None, outputs: Any = None) -> None:
        spent = runner.train_loop.spent()
        self._bars.update(self._task, completed=spent['progress'], size=f'size {spent["size"]}', refresh=True)

    def after_val_epoch(self, runner: Runner, metrics: Any = None) -> None:
        self._bars.update(self._task, accuracy=f'top-1 {metrics["accuracy/top1"]:.1f}%', refresh=True)


def compare(data_root: Path, work_dir: Path, epochs: float, train: int, val: int) -> list[Run]:
    """Train the baseline for ``epochs``, and ET++ with Muon on `SHARE` of that, on at most so many images."""
    shared = Flags(CONFIG, data_root=data_root, seed=0)
    arms = {
        'baseline': replace(shared, curriculum='baseline', epochs=epochs, lr=_BASELINE_LR),
        'ET++': replace(shared, epochs=epochs * SHARE, optimizer='muon'),
    }
    columns = (
        TextColumn('{task.description}'),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn('{task.fields[size]}  {task.fields[accuracy]}'),
    )
    runs = []
    for name, flags in arms.items():
        cfg = read_config_file(CONFIG)
        list(apply_passes(cfg, Start(flags, RunDir(work_dir / name.lower())), 'train'))
        cfg.update(experiment_name=f'demo_{name.lower()}', log_level='ERROR')
        cfg.default_hooks.checkpoint = None
        cfg.train_cfg.val_interval = math.ceil(cfg.train_cfg.max_epochs / _VALIDATIONS)
        images = _take_at_most(cfg, 'train_dataloader', train)
        _take_at_most(cfg, 'val_dataloader', val)
        cfg.train_dataloader.batch_size = min(_BATCH_SIZE, max(images // 8, 2))
        runner = build_runner(cfg)
        # No thread of its own: the loader's workers fork from this process.
        with Progress(*columns, auto_refresh=False) as bars:
            runner.register_hook(_Bar(bars, name.ljust(8)))
            runner.train()
        runs.append(read_run(cfg.work_dir, name))
    return runs


def _show_warning(screen: logging.Handler, record: logging.LogRecord) -> None:
    if record.levelno >= logging.WARNING:
        screen.emit(record)


def _take_at_most(cfg: Config, loader: str, limit: int) -> int:
    with DefaultScope.overwrite_default_scope(cfg.default_scope), routed_logs(_show_warning, verbose=False):
        count = len(build_dataset(cfg[loader].dataset))
    if count > limit:
        cfg[loader].dataset.indices = sorted(np.random.RandomState(0).permutation(count)[:limit].tolist())
    return min(count, limit)

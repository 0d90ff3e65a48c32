"""Training the small ResNet twice, with and without a curriculum."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from mmengine.config import Config
from mmengine.hooks import Hook
from mmengine.registry import DefaultScope
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from mmet.analysis.runs import Run, read_run
from mmet.compat.configs import shipped_config
from mmet.datasets.loading.loader import build_dataset
from mmet.engine.config.reading import load_config
from mmet.engine.launch.runner import build_runner
from mmet.engine.planning.settings import BUDGET_SHARE

CONFIG = 'custom/resnet_112px.py'


class _Bar(Hook):
    """Moves one progress bar with the budget spent."""

    def __init__(self, bars: Progress, name: str) -> None:
        self._bars = bars
        self._task = bars.add_task(name, total=1, size='', accuracy='')

    def after_train_iter(self, runner: Any, batch_idx: int, data_batch: Any = None, outputs: Any = None) -> None:
        spent = runner.train_loop.spent()
        self._bars.update(self._task, completed=spent['progress'], size=f'size {spent["size"]}', refresh=True)

    def after_val_epoch(self, runner: Any, metrics: Any = None) -> None:
        self._bars.update(self._task, accuracy=f'top-1 {metrics["accuracy/top1"]:.1f}%', refresh=True)


def compare(data_root: Path, work_dir: Path, epochs: float, train: int, val: int) -> list[Run]:
    """Train the baseline for ``epochs``, and ET++ on 2/3 of that, on at most ``train`` and ``val`` images."""
    arms = {'baseline': ('baseline', epochs), 'ET++': ('et++', epochs * BUDGET_SHARE)}
    columns = (
        TextColumn('{task.description}'),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn('{task.fields[size]}  {task.fields[accuracy]}'),
    )
    runs = []
    for name, (curriculum, budget) in arms.items():
        cfg = load_config(shipped_config(CONFIG), data_root=data_root)
        cfg.train_cfg.update(curriculum=curriculum, max_epochs=budget)
        cfg.update(work_dir=str(work_dir / curriculum), experiment_name=f'demo_{curriculum}', log_level='ERROR')
        cfg.randomness.seed = 0
        cfg.default_hooks.checkpoint = None
        images = _take_at_most(cfg, 'train_dataloader', train)
        _take_at_most(cfg, 'val_dataloader', val)
        cfg.train_dataloader.batch_size = min(cfg.train_dataloader.batch_size, max(images // 8, 2))
        runner = build_runner(cfg)
        # No thread of its own: the loader's workers fork from this process.
        with Progress(*columns, auto_refresh=False) as bars:
            runner.register_hook(_Bar(bars, name.ljust(8)))
            runner.train()
        runs.append(read_run(cfg.work_dir, name))
    return runs


def _take_at_most(cfg: Config, loader: str, limit: int) -> int:
    with DefaultScope.overwrite_default_scope(cfg.default_scope):
        count = len(build_dataset(cfg[loader].dataset))
    if count > limit:
        cfg[loader].dataset.indices = sorted(np.random.RandomState(0).permutation(count)[:limit].tolist())
    return min(count, limit)

"""What the curriculum loop itself costs: beside the stock loop, at a stage switch, and as the data grows. For Linux."""

from __future__ import annotations

import argparse
import itertools
import os
import statistics
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import torch
from mmengine.hooks import Hook

from mmet.demo.synthetic import generate
from mmet.engine.config.reading import load_config
from mmet.engine.launch.runner import build_runner

from ._timing import compare, interleave, level_the_heap, make_parser, report

_IMAGES, _REPEAT = 384, 10
# On images this small the model is nearly free, so a loop's own cost stands out from the noise.
_TINY = 16
_NAMES = itertools.count()


class _StepLog(Hook):
    """The size of each step, the seconds since the one before, and the process's memory after it."""

    def __init__(self) -> None:
        self.rows: list[tuple[int, float, float]] = []
        self._clock = time.perf_counter()

    def after_train_iter(self, runner: Any, batch_idx: int, data_batch: Any = None, outputs: Any = None) -> None:
        resident = int(Path('/proc/self/statm').read_text().split()[1]) * os.sysconf('SC_PAGE_SIZE')
        self.rows.append((data_batch['inputs'].shape[-1], time.perf_counter() - self._clock, resident / 2**20))
        self._clock = time.perf_counter()


def _runner(root: Path, repeat: int = 1, options: dict[str, Any] | None = None, **train_cfg: Any) -> Any:
    """The small ResNet on generated images, with no validation; under the stock loop if ``train_cfg`` is empty."""
    cfg = load_config('custom/resnet_112px.py', {'train_dataloader.num_workers': 0, **(options or {})}, root)
    cfg.update(work_dir=str(root / 'work'), experiment_name=f'loop{next(_NAMES)}', log_level='ERROR')
    cfg.val_cfg = cfg.val_dataloader = cfg.val_evaluator = cfg.default_hooks.checkpoint = None
    cfg.train_dataloader.dataset = dict(type='RepeatDataset', dataset=cfg.train_dataloader.dataset, times=repeat)
    cfg.train_cfg.update(train_cfg)
    if not train_cfg:
        cfg.train_cfg = dict(by_epoch=True, max_epochs=8)
        cfg.default_hooks.param_scheduler = dict(type='ParamSchedulerHook')
    return build_runner(cfg)


class _Turns(Hook):
    """Trains in a thread that pauses before every step, so that whole loops can take turns."""

    def __init__(self, runner: Any) -> None:
        self._go, self._paused = threading.Semaphore(0), threading.Semaphore(0)
        runner.register_hook(self)
        self._thread = threading.Thread(target=runner.train, daemon=True)
        self._thread.start()
        self._wait()

    def before_train_iter(self, runner: Any, batch_idx: int, data_batch: Any = None) -> None:
        self._paused.release()
        self._go.acquire()

    def step(self) -> int:
        """Let the loop do one step, and load the next one's batch."""
        self._go.release()
        self._wait()
        return 1

    def _wait(self) -> None:
        while not self._paused.acquire(timeout=5):
            if not self._thread.is_alive():
                raise SystemExit('A run ended before the benchmark did. If it did not fail, use fewer --rounds.')


def _long_run(root: Path, epochs: float) -> dict[str, Any]:
    """Train ET++ with a worker, and read the cost of each stage switch and the memory from its steps."""
    options = {'train_dataloader.num_workers': 1, 'train_dataloader.batch_size': 8}
    runner, log = _runner(root, options=options, curriculum='et++', max_epochs=epochs), _StepLog()
    runner.register_hook(log)
    runner.train()
    stages = [list(rows) for _, rows in itertools.groupby(log.rows, key=lambda row: row[0])]
    usual = [statistics.median(seconds for _, seconds, _ in rows) for rows in stages]
    return dict(
        steps=len(log.rows),
        switch_seconds=[round(rows[0][1] - seconds, 3) for rows, seconds in zip(stages[1:], usual[1:])],
        memory_mb={
            rows[0][0]: [
                round(max(row[2] for row in half)) for half in (rows[: len(rows) // 2], rows[len(rows) // 2 :])
            ]
            for rows in stages
        },
    )


def _race(runners: dict[str, Any], args: argparse.Namespace) -> dict[str, list[float]]:
    # Two at a time: the middle one of three would always find the processor's caches cold.
    return interleave({name: _Turns(runner).step for name, runner in runners.items()}, args)


def main() -> None:
    parser = make_parser(__doc__, 'loop', rounds=120)
    parser.add_argument('--epochs', type=float, default=25, help='the budget of the ET++ run')
    args = parser.parse_args()
    if args.device == 'cpu':
        os.environ['CUDA_VISIBLE_DEVICES'] = ''  # A Runner takes a GPU if it sees one.
    torch.set_num_threads(args.threads)
    with tempfile.TemporaryDirectory() as folder:
        root = generate(Path(folder), _IMAGES, 6)
        long_run = _long_run(root, args.epochs)
        level_the_heap()
        ours: dict[str, Any] = dict(curriculum='baseline', max_epochs=8)
        tiny = {'train_dataloader.dataset.pipeline.0.size': _TINY}
        small = dict(ours, final_size=_TINY)
        races = [
            {'stock loop': _runner(root, _REPEAT), 'our loop': _runner(root, _REPEAT, **ours)},
            {'stock loop, tiny': _runner(root, _REPEAT, tiny), 'our loop, tiny': _runner(root, _REPEAT, tiny, **small)},
            {
                '1x the data, tiny': _runner(root, _REPEAT, tiny, **small),
                '10x the data, tiny': _runner(root, 10 * _REPEAT, tiny, **small),
            },
        ]
        rows = []
        for runners in races:
            seconds, (peer, name) = _race(runners, args), runners
            rows += [compare(seconds, peer, peer), compare(seconds, name, peer, 0.98 if name == 'our loop' else None)]
    report("The small ResNet under 'baseline', with one pipeline and model", rows, args, unit='steps', **long_run)
    print(f'\nAn ET++ run of {long_run["steps"]:,} steps.')
    print(f'Extra seconds at each stage switch: {long_run["switch_seconds"]}')
    print(f'Peak resident MiB in the first and the second half of each stage: {long_run["memory_mb"]}')


if __name__ == '__main__':
    main()

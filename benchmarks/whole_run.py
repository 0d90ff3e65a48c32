"""A whole run of the small ResNet, loader and model on one core: ET++ at 2/3 of the compute beside our baseline.

The arms are processes that take turns, a few steps at a time, so that a machine's drift falls on all alike.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from mmengine import DictAction
from mmengine.hooks import Hook

from mmet.engine.config.reading import load_config
from mmet.engine.launch.runner import build_runner
from mmet.engine.planning.settings import BUDGET_SHARE

from ._small import at_size
from ._timing import Row, make_parser, positive_int, report

# Each arm's share of the baseline's epochs, and its entries of `train_cfg`.
ARMS: dict[str, tuple[float, dict[str, Any]]] = {
    'baseline': (1, dict(curriculum='baseline')),
    'et++': (BUDGET_SHARE, dict(curriculum='et++')),
    'et++ with the early large batch': (BUDGET_SHARE, dict(curriculum='et++', early_large_batch=True)),
    'et++ with min_size=32': (BUDGET_SHARE, dict(curriculum='et++', min_size=32)),
}


@dataclass(frozen=True)
class Race:
    """What to run on one kind of data. ``epochs`` are the baseline's, and ``targets`` the arms' speed-ups."""

    final_size: int
    epochs: int
    arms: tuple[str, ...]
    targets: dict[str, float]


# In a shorter race on 10,000 images, the stages would have too few steps for the early large batch.
RACES = {
    'scenes': Race(112, 6, ('baseline', 'et++'), {'et++': 1.35}),
    'small': Race(64, 9, tuple(ARMS), {'et++': 1.15, 'et++ with the early large batch': 1.3}),
}


class _Turns(Hook):
    """Hands the core over after each of ``turns`` equal shares of the budget, and adds up the time that it had."""

    priority = 'LOWEST'

    def __init__(self, pipe: Any, turns: int, clock: Callable[[], float]) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.images: dict[str, int] = defaultdict(int)
        self._pipe, self._turns, self._turn, self._clock = pipe, turns, 0, clock
        pipe.recv()
        self._since = clock()

    def book(self, part: str) -> None:
        """Count the time since the last call towards ``part``."""
        now = self._clock()
        self.seconds[part] += now - self._since
        self._since = now

    def before_train_epoch(self, runner: Any) -> None:
        self.book('other')

    def before_val(self, runner: Any) -> None:
        self.book('other')

    def after_val(self, runner: Any) -> None:
        self.book('validation')

    def after_train_iter(self, runner: Any, batch_idx: int, data_batch: Any = None, outputs: Any = None) -> None:
        step = runner.train_loop.step
        self.book(f'size {step.size}')
        self.images[f'size {step.size}'] += step.total_batch_size
        if int(step.progress * self._turns) > self._turn:
            self._turn += 1
            self._pipe.send(None)
            self._pipe.recv()
            self._since = self._clock()


def _train(pipe: Any, cfg: Any, args: argparse.Namespace) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    torch.set_num_threads(args.threads)
    turns = _Turns(pipe, args.rounds, time.process_time if args.clock == 'cpu' else time.perf_counter)
    runner = build_runner(cfg)
    runner.register_hook(turns)
    runner.train()
    turns.book('other')
    pipe.send(dict(seconds=dict(turns.seconds), images=dict(turns.images)))


def make_config(root: Path, size: int, arm: str, epochs: float, work_dir: Path, options: dict | None = None) -> Any:
    """The shipped config at a final size of ``size``, with no workers, and one validation at the end."""
    cfg = load_config('custom/resnet_112px.py', options, root)
    cfg.work_dir, cfg.randomness.seed = str(work_dir), 0
    share, settings = ARMS[arm]
    cfg.train_cfg.update(settings, max_epochs=epochs * share)
    at_size(cfg, size)
    return cfg


def run_race(root: Path, race: Race, args: argparse.Namespace) -> dict[str, dict]:
    """Train the arms on the data in ``root``, and return the seconds and the images of each part of each."""
    context, pipes, results = multiprocessing.get_context('fork'), {}, {}
    with tempfile.TemporaryDirectory() as folder:
        for number, arm in enumerate(race.arms):
            pipes[arm], theirs = context.Pipe()
            epochs = args.epochs or race.epochs
            cfg = make_config(root, race.final_size, arm, epochs, Path(folder, str(number)), args.cfg_options)
            context.Process(target=_train, args=(theirs, cfg, args), daemon=True).start()
            theirs.close()
        while waiting := [arm for arm in race.arms if arm not in results]:
            for arm in waiting:
                pipes[arm].send(None)
                try:
                    if (result := pipes[arm].recv()) is not None:
                        results[arm] = result
                except EOFError:
                    raise SystemExit(f'The run of {arm} on {root} failed.') from None
    return results


def compare_runs(name: str, results: dict[str, dict], race: Race) -> list[Row]:
    """Rows for the time from the building of the Runner to the last checkpoint, but for validation."""
    seconds = {arm: sum(run['seconds'].values()) - run['seconds']['validation'] for arm, run in results.items()}
    rows = []
    for arm in race.arms:
        ratio, per_second = seconds['baseline'] / seconds[arm], sum(results[arm]['images'].values()) / seconds[arm]
        aim = race.targets.get(arm)
        rows.append(Row(f'{name}, {arm}', f'{name}, baseline', per_second, ratio, ratio, ratio, aim))
    return rows


def main() -> None:
    parser = make_parser(__doc__, 'whole_run', rounds=50, device=False)
    parser.add_argument('--scenes', type=Path, help='photographs of about 150 pixels, to train on at 112')
    parser.add_argument('--small', type=Path, help='images of 64 pixels, such as Tiny ImageNet, to train on at 64')
    parser.add_argument('--epochs', type=positive_int, help="the baseline's; default: 6 on the scenes, 9 on the small")
    parser.add_argument('--cfg-options', nargs='+', action=DictAction, metavar='KEY=VALUE', help='for every arm')
    parser.add_argument(
        '--arms', nargs='+', choices=list(ARMS)[1:], help="beside the baseline; default: each race's own"
    )
    args = parser.parse_args()
    if not (args.scenes or args.small):
        parser.error('give --scenes, --small or both')
    os.environ['CUDA_VISIBLE_DEVICES'] = ''  # A Runner takes a GPU if it sees one.
    races = {name: replace(race, arms=('baseline', *args.arms)) if args.arms else race for name, race in RACES.items()}
    runs = {name: run_race(root, race, args) for name, race in races.items() if (root := getattr(args, name))}
    rows = [row for name, results in runs.items() for row in compare_runs(name, results, races[name])]
    report('Whole runs of the small ResNet on one core, without validation', rows, args, runs=runs)
    for name, results in runs.items():
        for arm, run in results.items():
            parts = ', '.join(f'{part} {seconds:.1f}' for part, seconds in run['seconds'].items())
            print(f'Seconds of {name}, {arm}: {parts}')


if __name__ == '__main__':
    main()

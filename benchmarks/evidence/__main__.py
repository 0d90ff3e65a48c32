"""Sweep the LR of the baseline and of ET++, then train every arm. A second call picks up where one stopped."""

from __future__ import annotations

import argparse
import multiprocessing
import os
import sys
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

from mmet.engine.config.reading import load_config
from mmet.errors import MmetError

from .._timing import positive_int
from .arms import ARMS
from .table import summarise
from .trial import Result, Trial, read_result, run_trial

_MAIN_ARMS = ('stock', 'cut', 'ramp', 'et', 'paper', 'fast', 'replay')
_MOST_LRS = 5


@dataclass(frozen=True)
class Design:
    """The runs of one model. ``epochs`` are the baseline's."""

    model: str
    arms: Sequence[str]
    seeds: Sequence[int]
    epochs: int


_DESIGNS = dict(resnet=Design('resnet', tuple(ARMS), (0, 1, 2), 6), swin=Design('swin', _MAIN_ARMS, (0,), 3))


class Study:
    """Runs the trials that have no stored result, ``args.jobs`` at a time, each in a process of its own."""

    def __init__(self, design: Design, args: argparse.Namespace) -> None:
        self.design, self.args = design, args
        self._cores = threading.Semaphore(args.jobs)
        self._lr = load_config(f'custom/{design.model}_112px.py').optim_wrapper.optimizer.lr

    def run(self) -> str:
        """Sweep, train every arm at the best LR, and return the tables."""
        design = self.design
        # Arms with no curriculum take the baseline's best LR, and the others that of ET++.
        swept = {arm: 'fast' if ARMS[arm].curriculum in ('et', 'et++') else 'stock' for arm in design.arms}
        with ThreadPoolExecutor() as pool:
            names = list(dict.fromkeys(swept.values()))
            sweeps = dict(zip(names, pool.map(self._sweep, names)))
        trials = [
            Trial(design.model, arm, design.epochs, _best_lr(sweeps[swept[arm]]), seed)
            for seed in design.seeds
            for arm in design.arms
        ]
        tried = {trial: result for sweep in sweeps.values() for trial, result in sweep.items()}
        results = self._results(trials, self.args.retime)
        return summarise(design.model, results, tried, self.args.work_dir / design.model)

    def _sweep(self, arm: str) -> dict[Trial, Result]:
        """Try the config's LR, half and double; then step outwards while the best is at an edge."""
        rates = [self._lr / 2, self._lr, self._lr * 2]
        while True:
            results = self._results([Trial(self.design.model, arm, self.design.epochs, lr, 0) for lr in rates])
            best = _best_lr(results)
            if rates[0] < best < rates[-1] or len(rates) == _MOST_LRS:
                return results
            rates = [best / 2, *rates] if best == rates[0] else [*rates, best * 2]

    def _results(self, trials: list[Trial], retime: bool = False) -> dict[Trial, Result]:
        missing = [t for t in trials if (result := self._read(t)) is None or (retime and not result.timed)]
        with ThreadPoolExecutor(self.args.jobs) as pool:
            list(pool.map(self._train, missing))
        return {trial: result for trial in trials if (result := self._read(trial)) is not None}

    def _read(self, trial: Trial) -> Result | None:
        return read_result(trial, self.args.data_root, self.args.work_dir)

    def _train(self, trial: Trial) -> None:
        curve = trial.seed == max(self.design.seeds)  # One seed is plotted.
        arguments = trial, self.args.data_root, self.args.work_dir, curve
        with self._cores:
            print(f'Training {trial.name}', file=sys.stderr, flush=True)
            process = multiprocessing.get_context('forkserver').Process(target=run_trial, args=arguments)
            process.start()
            process.join()
        if process.exitcode:
            raise MmetError(f'{trial.name} failed. Its log is in {self.args.work_dir / "logs"}.')


def _best_lr(results: dict[Trial, Result]) -> float:
    return max(results, key=lambda trial: results[trial].accuracy).lr


def main() -> None:
    parser = argparse.ArgumentParser(prog='python -m benchmarks.evidence', description=__doc__)
    parser.add_argument('data_root', help='a folder with train/<class>/ and val/<class>/')
    parser.add_argument('--work-dir', type=Path, default=Path('work_dirs/benchmarks/evidence'))
    parser.add_argument('--models', nargs='+', choices=_DESIGNS, default=list(_DESIGNS))
    parser.add_argument('--arms', nargs='+', choices=ARMS, help='default: all for the ResNet, seven for the Swin')
    parser.add_argument('--seeds', nargs='+', type=int, help='default: 0 1 2 for the ResNet, 0 for the Swin')
    parser.add_argument('--epochs', type=positive_int, help="the baseline's; default: 6 for the ResNet, 3 for the Swin")
    parser.add_argument('--jobs', type=positive_int, default=1, help='runs at a time; each needs an idle core')
    parser.add_argument('--retime', action='store_true', help='run again what had to share its core')
    args = parser.parse_args()
    os.environ['OMP_NUM_THREADS'] = '1'
    multiprocessing.set_forkserver_preload(['mmet'])
    chosen = {name: getattr(args, name) for name in ('arms', 'seeds', 'epochs') if getattr(args, name)}
    for design in (replace(_DESIGNS[model], **chosen) for model in args.models):
        tables = Study(design, args).run()
        print(
            f'\nThe small {design.model}, against a baseline of {design.epochs} epochs\n\n{tables}',
            flush=True,
        )


if __name__ == '__main__':
    try:
        main()
    except MmetError as error:
        sys.exit(str(error))

"""Sweep the LR of the baseline and of ET++, then train every arm. A second call picks up where one stopped."""

from __future__ import annotations

import argparse
import multiprocessing
import os
import sys
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from mmet.engine.config import load_config
from mmet.errors import MmetError

from .._timing import positive_int
from .arms import ARMS
from .table import summarise
from .trial import Result, Trial, read_result, run_trial

_MAIN_ARMS = ('stock', 'cut', 'ramp', 'et', 'paper', 'fast', 'replay')
_DEFAULTS = dict(resnet=(tuple(ARMS), (0, 1, 2)), swin=(_MAIN_ARMS, (0,)))
_MOST_LRS = 5


class Study:
    """Runs the trials that have no stored result, ``args.jobs`` at a time, each in a process of its own."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args

    def results(self, trials: Iterable[Trial], retime: bool = False) -> dict[Trial, Result]:
        """The result of each trial. With ``retime``, one that shared its core runs again."""
        trials = list(trials)
        missing = [t for t in trials if (result := self._read(t)) is None or (retime and not result.timed)]
        with ThreadPoolExecutor(self.args.jobs) as pool:
            list(pool.map(self._run, missing))
        return {trial: result for trial in trials if (result := self._read(trial)) is not None}

    def sweep(self, model: str, arm: str) -> dict[Trial, Result]:
        """Try the config's LR, half and double; then step outwards while the best is at an edge."""
        lr = load_config(f'custom/{model}_112px.py').optim_wrapper.optimizer.lr
        rates = [lr / 2, lr, lr * 2]
        while True:
            results = self.results(Trial(model, arm, self.args.epochs, rate, 0) for rate in rates)
            best = _best_lr(results)
            if rates[0] < best < rates[-1] or len(rates) == _MOST_LRS:
                return results
            rates = [best / 2, *rates] if best == rates[0] else [*rates, best * 2]

    def _read(self, trial: Trial) -> Result | None:
        return read_result(trial, self.args.data_root, self.args.work_dir)

    def _run(self, trial: Trial) -> None:
        print(f'Training {trial.name}', file=sys.stderr, flush=True)
        curve = trial.seed == max(self.args.seeds or _DEFAULTS[trial.model][1])  # One seed is plotted.
        arguments = trial, self.args.data_root, self.args.work_dir, curve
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
    parser.add_argument('--models', nargs='+', choices=_DEFAULTS, default=list(_DEFAULTS))
    parser.add_argument(
        '--arms', nargs='+', choices=ARMS, help='default: all for the ResNet, seven for the Swin'
    )
    parser.add_argument('--seeds', nargs='+', type=int, help='default: 0 1 2 for the ResNet, 0 for the Swin')
    parser.add_argument('--epochs', type=positive_int, default=6, help="the baseline's")
    parser.add_argument(
        '--jobs', type=positive_int, default=1, help='runs at a time; each needs an idle core'
    )
    parser.add_argument('--retime', action='store_true', help='run again what had to share its core')
    args = parser.parse_args()
    os.environ['OMP_NUM_THREADS'] = '1'
    multiprocessing.set_forkserver_preload(['mmet'])
    study = Study(args)
    for model in args.models:
        arms, seeds = args.arms or _DEFAULTS[model][0], args.seeds or _DEFAULTS[model][1]
        # Arms with no curriculum take the baseline's best LR, and the others that of ET++.
        swept = {arm: 'fast' if ARMS[arm].curriculum in ('et', 'et++') else 'stock' for arm in arms}
        sweeps = {arm: study.sweep(model, arm) for arm in dict.fromkeys(swept.values())}
        trials = [
            Trial(model, arm, args.epochs, _best_lr(sweeps[swept[arm]]), seed)
            for seed in seeds
            for arm in arms
        ]
        tried = {trial: result for sweep in sweeps.values() for trial, result in sweep.items()}
        tables = summarise(model, study.results(trials, args.retime), tried, args.work_dir / model)
        print(
            f'\nThe small {model} model, against a baseline of {args.epochs} epochs\n\n{tables}', flush=True
        )


if __name__ == '__main__':
    try:
        main()
    except MmetError as error:
        sys.exit(str(error))

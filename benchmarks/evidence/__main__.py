"""Choose each arm's LR on held-out images, train every arm, and draw the results.

Runs that the results file holds are not repeated, so a second call goes on where one stopped, and a call with no
data only draws.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

from mmet.errors import MmetError

from .._sweep import best_lr
from .._timing import level_the_heap, positive_int
from .design import ARMS, STUDIES
from .rows import Result, Rows, Trial
from .table import draw, format_study
from .trials import run_trial


class Runs:
    """The missing runs of one study, ``args.jobs`` at a time."""

    def __init__(self, name: str, rows: Rows, args: argparse.Namespace) -> None:
        self.name, self.study, self.rows, self.args = name, STUDIES[name], rows, args
        self.arms = [arm for arm in self.study.arms if arm in (args.arms or ARMS)]
        self._cores = threading.Semaphore(args.jobs)

    def run(self) -> None:
        """Sweep, then train seed by seed."""
        swept = list(dict.fromkeys(ARMS[arm].lr_of or arm for arm in self.arms))
        with ThreadPoolExecutor(len(ARMS)) as pool:
            rates = dict(zip(swept, pool.map(self._best_lr, swept)))
        trials = [
            Trial(self.name, arm, 'val', rates[ARMS[arm].lr_of or arm], seed)
            for seed in (self.study.seeds if self.args.seeds is None else self.args.seeds)
            for arm in self.arms
            if arm != 'stock' or seed == self.study.seeds[0]
        ]
        for waits in (False, True):  # An arm that takes another's compute comes after it.
            with ThreadPoolExecutor(self.args.jobs) as pool:
                list(pool.map(self._result, [trial for trial in trials if bool(ARMS[trial.arm].as_long_as) == waits]))

    def _best_lr(self, arm: str) -> float:
        return best_lr(lambda lr: self._result(Trial(self.name, arm, 'held_out', lr, 0)).top1, self.study.first_lr)[0]

    def _result(self, trial: Trial) -> Result:
        known, reported = self.rows.get(trial), trial.scored_on == 'val'
        if known is None or (self.args.retime and reported and not known.timed):
            arm = ARMS[trial.arm]
            epochs = arm.budget * (self.study.epochs if reported else self.study.sweep_epochs)
            if arm.as_long_as:
                other = Trial(self.name, arm.as_long_as, 'val', trial.lr, trial.seed)
                epochs = (self.rows.get(other) or self._result(other)).compute
            root = getattr(self.args, self.study.data)
            # On a heap that shrinks, timm's changing sizes would cost it a million page faults an epoch.
            with (
                self._cores,
                ProcessPoolExecutor(1, multiprocessing.get_context('forkserver'), level_the_heap) as process,
            ):
                print(f'Training {trial}', file=sys.stderr, flush=True)
                result = process.submit(run_trial, trial, epochs, root, self.args.work_dir).result()
            if known is None or result.timed:
                self.rows.add(trial, result)
        return self.rows[trial]


def main() -> None:
    parser = argparse.ArgumentParser(prog='python -m benchmarks.evidence', description=__doc__)
    parser.add_argument(
        '--scenes', type=Path, metavar='DIR', help='photographs of about 150 pixels, in train/ and val/'
    )
    parser.add_argument('--tiny', type=Path, metavar='DIR', help='Tiny ImageNet, or a part of it')
    parser.add_argument('--studies', nargs='+', choices=STUDIES, default=list(STUDIES))
    parser.add_argument('--arms', nargs='+', choices=ARMS, help="default: each study's own")
    parser.add_argument('--seeds', nargs='*', type=int, help="default: each study's own; with none, only the LRs")
    parser.add_argument('--jobs', type=positive_int, default=1, help='runs at a time; each needs an idle core')
    parser.add_argument('--retime', action='store_true', help='run again what had to share its core')
    parser.add_argument('--results', type=Path, default=Path('docs/evidence.csv'), help='default: %(default)s')
    parser.add_argument('--plot', type=Path, default=Path('docs/images/evidence.png'), help='default: %(default)s')
    parser.add_argument('--work-dir', type=Path, default=Path('work_dirs/benchmarks/evidence'))
    args = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS='1', CUDA_VISIBLE_DEVICES='')
    multiprocessing.set_forkserver_preload(['mmet'])
    rows = Rows(args.results)
    for name in args.studies:
        if getattr(args, STUDIES[name].data):
            Runs(name, rows, args).run()
    measured = [name for name in STUDIES if rows.of(name, 'baseline')]
    print(*(format_study(name, rows) for name in measured), sep='\n\n')
    if against_timm := [name for name in measured if 'timm' in STUDIES[name].arms]:
        draw(against_timm, rows, args.plot)


if __name__ == '__main__':
    try:
        main()
    except MmetError as error:
        sys.exit(str(error))

"""Choose each arm's LR on held-out images, train every arm at its budgets, and draw the results.

Runs that the results file holds are not repeated, so a second call goes on where one stopped, and a call with no
data only draws, and lists what is missing.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from mmet.errors import MmetError

from .._sweep import best_lr
from .._timing import level_the_heap
from .design import ARMS, STUDIES
from .rows import Result, Rows, Trial, add_output_arguments
from .table import draw, format_study
from .trials import run_trial


def missing_runs(name: str, rows: Rows, args: argparse.Namespace) -> list[tuple[str, float, int]]:
    """The arm, the budget and the seed of each run that a study still lacks, shortest first."""
    runs = [
        (arm, epochs, seed)
        for arm, budgets in STUDIES[name].runs.items()
        for epochs, seeds in budgets.items()
        for seed in range(seeds)
        if arm in args.arms and seed not in {trial.seed for trial in rows.of(name, arm, 'val', epochs)}
    ]
    return sorted(runs, key=lambda run: run[1])


def complete(name: str, rows: Rows, args: argparse.Namespace) -> None:
    """Train the missing runs of a study, one at a time, each after the sweep that gives its LR."""
    study = STUDIES[name]

    def result(trial: Trial) -> Result:
        if trial not in rows:
            print(f'Training {trial}', file=sys.stderr, flush=True)
            # On a heap that shrinks, timm's changing sizes would cost it a million page faults an epoch.
            with ProcessPoolExecutor(1, multiprocessing.get_context('forkserver'), level_the_heap) as process:
                rows.add(trial, process.submit(run_trial, trial, getattr(args, study.data), args.work_dir).result())
        return rows[trial]

    def lr_of(arm: str) -> float:
        if arm == 'et++_muon' and study.own_lr:
            return study.own_lr
        if arm not in study.sweeps:
            return lr_of(ARMS[arm].like)
        epochs, first = study.sweeps[arm]
        return best_lr(lambda lr: result(Trial(name, arm, 'held_out', epochs, lr, 0)).top1, first)[0]

    for arm, epochs, seed in missing_runs(name, rows, args):
        if epochs <= args.longest:
            result(Trial(name, arm, 'val', epochs, lr_of(arm), seed))


def main() -> None:
    parser = argparse.ArgumentParser(prog='python -m benchmarks.evidence', description=__doc__)
    parser.add_argument(
        '--scenes', type=Path, metavar='DIR', help='photographs of about 150 pixels, in train/ and val/'
    )
    parser.add_argument('--tiny', type=Path, metavar='DIR', help='Tiny ImageNet, or a part of it')
    parser.add_argument('--imagenette', type=Path, metavar='DIR', help='Imagenette, in train/ and val/')
    parser.add_argument('--longest', type=float, default=float('inf'), help='leave out runs of more epochs')
    parser.add_argument('--studies', nargs='+', choices=STUDIES, default=list(STUDIES))
    parser.add_argument('--arms', nargs='+', choices=ARMS, default=list(ARMS))
    add_output_arguments(parser, 'evidence')
    parser.add_argument('--work-dir', type=Path, default=Path('work_dirs/benchmarks/evidence'))
    args = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS='1', CUDA_VISIBLE_DEVICES='')
    multiprocessing.set_forkserver_preload(['mmet'])
    rows = Rows(args.results, args.machine)
    for name in args.studies:
        if getattr(args, STUDIES[name].data):
            complete(name, rows, args)
        if rows.of(name):
            print(format_study(name, rows), end='\n\n')
        for arm, epochs, seed in missing_runs(name, rows, args):
            print(f'Missing: {name}, {arm}, {epochs:g} epochs, seed {seed}', file=sys.stderr)
    draw(rows, args.plot)


if __name__ == '__main__':
    try:
        main()
    except MmetError as error:
        sys.exit(str(error))

"""Choose each arm's LR on a task's validation split, train the arms at their budgets, and score them on its test split.

Runs that the results file holds are not repeated, so a second call goes on where one stopped, and a call with no
data only prints the tables and draws the curves.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from .._sweep import best_lr
from .._timing import level_the_heap
from ..evidence.rows import Trial, add_output_arguments
from .design import TASKS
from .table import ScoreRows, draw, format_task, format_tuning
from .trials import Scores, run_trial


def complete(name: str, rows: ScoreRows, root: Path, longest: float) -> None:
    """Train the missing runs of a task up to the budget ``longest``: first seeds first, and then the shortest."""
    task = TASKS[name]

    def result(trial: Trial) -> Scores:
        if trial not in rows:
            print(f'Training {trial}', file=sys.stderr, flush=True)
            with ProcessPoolExecutor(1, multiprocessing.get_context('forkserver'), level_the_heap) as process:
                rows.add(trial, process.submit(run_trial, trial, root).result())
        return rows[trial]

    def lr_of(arm: str) -> float:
        def score(lr: float) -> float:
            return result(Trial(task.like or name, arm, 'val', task.sweep[0], lr, 0)).score

        return best_lr(score, task.first_lr(arm))[0]

    for arm in task.variants:
        result(Trial(name, arm, 'val', task.sweep[0], lr_of('et++'), 0))
    runs = [
        (seed, epochs, arm) for arm in task.runs for epochs, seeds in task.runs[arm].items() for seed in range(seeds)
    ]
    for seed, epochs, arm in sorted(run for run in runs if run[1] <= longest):
        result(Trial(name, arm, 'test', epochs, lr_of(arm), seed))


def main() -> None:
    parser = argparse.ArgumentParser(prog='python -m benchmarks.tasks', description=__doc__)
    for name, task in TASKS.items():
        if not task.like:
            parser.add_argument(f'--{name}', type=Path, metavar='DIR', help=f'the data of: {task.title}')
    parser.add_argument('--longest', type=float, default=float('inf'), help='leave out runs of more epochs')
    add_output_arguments(parser, 'tasks')
    args = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS='1', CUDA_VISIBLE_DEVICES='')
    multiprocessing.set_forkserver_preload(['mmet'])
    rows = ScoreRows(args.results, args.machine)
    for name, task in TASKS.items():
        if root := getattr(args, task.like or name):
            complete(name, rows, root.resolve(), args.longest)
        print(format_task(name, rows), end='\n\n')
        if not task.like:
            print(format_tuning(name, rows), end='\n\n')
    draw(rows, args.plot)


if __name__ == '__main__':
    main()

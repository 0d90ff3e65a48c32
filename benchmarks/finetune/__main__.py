"""custom/pretrained.py against a plain fine-tuning in timm: top-1 for CPU time, on one core, in bfloat16.

DATA holds trashnet/ and scenes/, each with train/ and val/. The time is that of training, without imports and without
validation, and the last weights are scored. Results are kept, so a second call only runs what is missing.
"""

from __future__ import annotations

import argparse
import io
import itertools
import json
import statistics
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

import torch
from mmengine.config import DictAction

import mmet
from mmet.engine.optim.bfloat16 import has_bfloat16_cpu

from .._timing import level_the_heap, mean_and_spread, processor_name
from .splits import DATASETS, make_split
from .timm_peer import fine_tune

_EPOCHS = dict(timm=[8.0], mmet=[0.0, 2.0])
_PEER_LR = 1e-3  # The best of a sweep with --held-out, on both datasets.


class Trial(NamedTuple):
    """A run. Those that differ only in the seed share a row of the table."""

    dataset: str
    held_out: bool
    weights: str
    size: int
    arm: str
    epochs: float
    lr: float | None
    options: str
    seed: int


def with_mmet(trial: Trial, data: Path) -> tuple[float, float]:
    """The top-1 on ``data/val``, and the CPU seconds of all of `mmet.train`."""
    options = {'train_dataloader.num_workers': 0, **json.loads(trial.options)}
    flags = dict(pretrained=trial.weights, size=trial.size, epochs=trial.epochs, lr=trial.lr, seed=trial.seed)
    with tempfile.TemporaryDirectory() as run, redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        start = time.process_time()
        mmet.train(
            'custom/pretrained.py',
            data_root=data,
            work_dir=run,
            amp=True,
            no_validate=True,
            cfg_options=options,
            **flags,
        )
        seconds = time.process_time() - start
        rows = mmet.predict(run, sorted((data / 'val').glob('*/*')), workers=0, quiet=True)
    return 100 * statistics.fmean(row['class'] == Path(row['path']).parent.name for row in rows), seconds


def run(trial: Trial, source: Path) -> tuple[float, float]:
    """Train and score."""
    with tempfile.TemporaryDirectory() as folder:
        data = make_split(source / trial.dataset, Path(folder), DATASETS[trial.dataset], trial.held_out)
        if trial.arm == 'mmet':
            return with_mmet(trial, data)
        return fine_tune(trial.weights, data, trial.size, round(trial.epochs), trial.lr or _PEER_LR, trial.seed)


def main() -> None:
    parser = argparse.ArgumentParser(prog='python -m benchmarks.finetune', description=__doc__)
    parser.add_argument('data', type=Path, metavar='DATA')
    parser.add_argument('--datasets', nargs='+', choices=list(DATASETS), default=list(DATASETS))
    parser.add_argument('--arms', nargs='+', choices=list(_EPOCHS), default=list(_EPOCHS))
    parser.add_argument('--seeds', nargs='+', type=int, default=[0, 1])
    parser.add_argument('--held-out', action='store_true', help='score on training images that are left out, to tune')
    parser.add_argument('--weights', default='timm/resnet18.a1_in1k')
    parser.add_argument('--size', type=int, default=160)
    parser.add_argument('--epochs', nargs='+', type=float, help='default: 8 for timm, and 0 and 2 for mmet')
    parser.add_argument('--lr', nargs='+', type=float, default=[None])
    parser.add_argument('--cfg-options', nargs='+', action=DictAction, default={}, help="for mmet's arm")
    parser.add_argument('--results', type=Path, default=Path('work_dirs/benchmarks/finetune.jsonl'))
    args = parser.parse_args()
    if not has_bfloat16_cpu():
        parser.error('both sides train in bfloat16 on the CPU: this needs one with those instructions, and no GPU')
    torch.set_num_threads(1)
    level_the_heap()

    args.results.parent.mkdir(parents=True, exist_ok=True)
    lines = map(json.loads, args.results.read_text().splitlines()) if args.results.exists() else ()
    results = {Trial(**line['trial']): (line['top1'], line['seconds']) for line in lines}
    print(f'{processor_name()}\n\n| data | arm | epochs | LR | top-1 | CPU seconds |\n|' + ' --- |' * 6)
    for dataset, arm, lr in itertools.product(args.datasets, args.arms, args.lr):
        for epochs in args.epochs or _EPOCHS[arm]:
            options = json.dumps(args.cfg_options if arm == 'mmet' else {})
            seeds = args.seeds if epochs else args.seeds[:1]  # The head does not depend on the seed.
            trials = [
                Trial(dataset, args.held_out, args.weights, args.size, arm, epochs, lr, options, n) for n in seeds
            ]
            for trial in (trial for trial in trials if trial not in results):
                top1, seconds = results[trial] = run(trial, args.data)
                with args.results.open('a') as file:
                    print(
                        json.dumps(dict(format_version=1, trial=trial._asdict(), top1=top1, seconds=seconds)), file=file
                    )
            top1s, times = zip(*(results[trial] for trial in trials))
            cells = dataset, arm, f'{epochs:g}', lr or 'default', mean_and_spread(top1s), mean_and_spread(times, 0)
            print('|', ' | '.join(map(str, cells)), '|', flush=True)


if __name__ == '__main__':
    main()

"""Sweep the learning rate of --optimizer muon, and add each run's row to a table.

DATA holds trashnet/ and scenes/. Each run is on one core, and its last weights are scored on held-out training images.
A run that the table has is not repeated.
"""

from __future__ import annotations

import argparse
import csv
import io
import os
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from mmpretrain.evaluation import Accuracy
from mmpretrain.registry import METRICS

import mmet

from ._timing import level_the_heap, processor_name
from .evidence.design import HELD_OUT
from .finetune.splits import make_split

FORMAT_VERSION = 1
_WEIGHTS = dict(resnet18='timm/resnet18.a1_in1k', dinov2='facebook/dinov2-small')
_FULL_SIZE = ('resnet50_224px', 'convnext_t_224px', 'swin_t_224px')
_OWN = 'own'


@METRICS.register_module()
class LastScores(Accuracy):
    """Keeps the scores of the last validation. `mmet.train` returns the best, which may be the linear probe's."""

    scores: ClassVar[dict[str, float]] = {}

    def compute_metrics(self, results: list) -> dict[str, float]:
        metrics = super().compute_metrics(results)
        chances, labels = torch.stack([r['pred_score'] for r in results]), torch.cat([r['gt_label'] for r in results])
        loss = F.nll_loss(chances.float().log(), labels).item()
        self.scores.update(top1=round(metrics['top1'], 2), loss=round(loss, 4))
        return metrics


def run(study: str, epochs: float, lr: str, seed: int, data: Path) -> dict[str, Any]:
    """Train, and return the figures of the row. The seconds include validation."""
    options = {
        'train_dataloader.num_workers': 0,
        'val_dataloader.num_workers': 0,
        'train_cfg.val_interval': 10**6,
        'default_hooks.checkpoint': None,
        'val_evaluator': dict(type=LastScores.__name__),
    }
    flags: dict[str, Any] = {} if lr == _OWN else dict(optimizer='muon', lr=float(lr))
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        if study in _WEIGHTS:
            root = make_split(data / 'trashnet', Path(folder, 'data'), None, tuning=True)
            flags.update(config='custom/pretrained.py', pretrained=_WEIGHTS[study], size=112, data_root=root)
        elif study in _FULL_SIZE:
            config = f'custom/{study}{"_muon" * (lr != _OWN)}.py'
            flags.update(config=config, data_root=data / 'trashnet' / 'train', val_split=HELD_OUT)
        else:
            root = data / 'scenes' / 'train'
            flags.update(config='custom/resnet_112px.py', size=64, data_root=root, val_split=HELD_OUT)
        start = time.process_time()
        flags.update(amp=study != 'scratch', work_dir=Path(folder, 'run'), cfg_options=options)
        mmet.train(epochs=epochs, seed=seed, **flags)
    return dict(LastScores.scores, cpu_seconds=round(time.process_time() - start))


def main() -> None:
    parser = argparse.ArgumentParser(prog='python -m benchmarks.muon_lr', description=__doc__)
    parser.add_argument('data', type=Path, metavar='DATA')
    parser.add_argument('study', choices=[*_WEIGHTS, 'scratch', *_FULL_SIZE], help='the weights or the model')
    parser.add_argument('--epochs', type=float, required=True)
    parser.add_argument('--lr', nargs='+', required=True, help=f"Muon's LRs, or '{_OWN}' for the config's optimizer")
    parser.add_argument('--seed', type=int, default=0)
    parser.add_argument('--results', type=Path, default=Path('docs/muon-lr.csv'), help='default: %(default)s')
    args = parser.parse_args()
    os.environ['CUDA_VISIBLE_DEVICES'] = ''
    torch.set_num_threads(1)
    level_the_heap()
    done = list(csv.DictReader(args.results.read_text().splitlines())) if args.results.exists() else []
    for lr in args.lr:
        row = dict(study=args.study, epochs=f'{args.epochs:g}', seed=str(args.seed))
        row['muon_lr'] = lr if lr == _OWN else f'{float(lr):g}'
        if any(row.items() <= old.items() for old in done):
            continue
        row.update(run(args.study, args.epochs, lr, args.seed, args.data), processor=processor_name())
        with open(args.results, 'a', newline='') as file:
            writer = csv.DictWriter(file, [*row, 'format_version'], lineterminator='\n')
            if not file.tell():
                writer.writeheader()
            writer.writerow(dict(row, format_version=FORMAT_VERSION))
        print(row, flush=True)


if __name__ == '__main__':
    main()

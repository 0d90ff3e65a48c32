"""Run the ImageNet-22K recipe, scaled down, on a folder of images, and fine-tune what it gives.

A small CSWin is pre-trained at 96 and fine-tuned at 128 on half of the classes. It is also trained from scratch.
"""

from __future__ import annotations

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

from mmengine.config import Config
from mmengine.runner import find_latest_checkpoint

from mmet.engine.config.reading import load_config
from mmet.engine.launch.runner import build_runner

WIDTH = 64
CSWIN = dict(_delete_=True, embed_dims=(16, 32, 64, WIDTH), depths=(1, 1, 1, 1), num_heads=(2, 2, 4, 4))
BATCH_SIZE = 32


class Experiment:
    """Shipped configs with small models, sizes and budgets, trained in the sub-folders of ``work_dir``."""

    def __init__(self, data_root: Path, work_dir: Path, seed: int = 0) -> None:
        self.data_root = data_root
        self.work_dir = work_dir
        self.seed = seed

    def pretrain_supervised(self, epochs: float) -> str:
        """Return the checkpoint of a CSWin that has gone through 32, 64 and 96."""
        options = {
            'model.backbone': dict(arch=CSWIN, drop_path_rate=0.0),
            'model.head.in_channels': WIDTH,
            'model.train_cfg': None,  # A few hundred steps are too few for Mixup.
            'optim_wrapper.optimizer.lr': 1e-3,
        }
        return self._train(build_runner(self._config('in22k/cswin_b_et++_100e.py', 96, epochs, options)))

    def finetune_supervised(self, checkpoint: str | None, epochs: float) -> Any:
        """Return the runner that has fine-tuned a CSWin at 128 on every other class."""
        subset = Path(tempfile.mkdtemp(dir=self.work_dir))
        for split in ('train', 'val'):
            (subset / split).mkdir()
            for folder in sorted((self.data_root / split).glob('*/'))[::2]:
                (subset / split / folder.name).symlink_to(folder.resolve())
        options = {'model.backbone.arch': CSWIN, 'custom_hooks.0.momentum': 0.2}
        return self._finetune('finetune/cswin_b_384.py', 128, epochs, options, checkpoint, subset)

    def _finetune(self, name: str, size: int, epochs: float, options: dict, checkpoint: str | None, root: Path) -> Any:
        options = {'optim_wrapper.optimizer.lr': 1e-3, **options, 'model.train_cfg': None}
        options.update({'model.head.in_channels': WIDTH, 'model.head.init_cfg.std': 0.02})
        if checkpoint is None:
            options.update({'model.backbone.init_cfg': None, 'optim_wrapper.paramwise_cfg.layer_decay_rate': 1.0})
        else:
            options['model.backbone.init_cfg.checkpoint'] = checkpoint
        runner = build_runner(self._config(name, size, epochs, options, root))
        runner.train()
        return runner

    def _config(self, name: str, size: int, epochs: float, options: dict, root: Path | None = None) -> Config:
        cfg = load_config(name, options, data_root=root or self.data_root)
        cfg.train_cfg.update(final_size=size, max_epochs=epochs, total_batch_size=BATCH_SIZE, val_interval=1000)
        cfg.train_dataloader.update(batch_size=BATCH_SIZE, num_workers=0)
        cfg.train_dataloader.dataset.pipeline[0].scale = size
        for loader in filter(None, (cfg.val_dataloader, cfg.test_dataloader)):
            loader.update(batch_size=BATCH_SIZE, num_workers=0)
            loader.dataset.pipeline[1:-1] = [dict(type='Resize', scale=size, backend='pillow', interpolation='bicubic')]
        cfg.work_dir = tempfile.mkdtemp(dir=self.work_dir)
        cfg.randomness.seed = self.seed
        cfg.log_level = 'ERROR'
        return cfg

    @staticmethod
    def _train(runner: Any) -> str:
        runner.train()
        return find_latest_checkpoint(runner.work_dir)


def top1(runner: Any) -> float:
    """Return the accuracy of a finished run's last validation."""
    lines = Path(runner.work_dir, 'history.jsonl').read_text().splitlines()
    return json.loads(lines[-1])['metrics']['accuracy/top1']


def main() -> None:
    parser = argparse.ArgumentParser(prog='python -m benchmarks.modes', description=__doc__)
    parser.add_argument('data_root', type=Path, help='holds train/<class>/ and val/<class>/')
    parser.add_argument('--seeds', type=int, nargs='+', default=[0])
    parser.add_argument('--epochs', type=float, default=0.6, help='equivalent epochs of pre-training')
    parser.add_argument('--finetune-epochs', type=float, default=0.5)
    args = parser.parse_args()
    for seed in args.seeds:
        with tempfile.TemporaryDirectory() as work_dir:
            experiment = Experiment(args.data_root, Path(work_dir), seed)
            starts = experiment.pretrain_supervised(args.epochs), None
            tuned, scratch = (top1(experiment.finetune_supervised(start, args.finetune_epochs)) for start in starts)
            print(f'seed {seed}: top-1 {tuned:.1f} fine-tuned, {scratch:.1f} from scratch')


if __name__ == '__main__':
    main()

"""Accuracy on the fast path from a pack and from its folder, seed by seed. A second call picks up where one stopped."""

from __future__ import annotations

import argparse
import json
import multiprocessing
import sys
from pathlib import Path

import torch
from mmengine.runner import Runner

from mmet.datasets.packs import make_pack
from mmet.engine.config.reading import load_config
from mmet.errors import MmetError, SetupError
from mmet.files import atomic_write

from ._timing import mean_and_spread, positive_int

FORMAT_VERSION = 1
CONFIG, CONFIG_SIZE = 'custom/resnet_112px.py', 112


def train(data_root: Path, name: str, seed: int, args: argparse.Namespace) -> float:
    """Train the small ResNet with ET++ on one core, and return its top-1 accuracy at the end."""
    cfg = load_config(CONFIG, data_root=str(data_root))
    cfg.work_dir, cfg.log_level, cfg.randomness.seed = str(args.work_dir / 'logs' / name), 'WARNING', seed
    cfg.experiment_name = name
    cfg.default_hooks.checkpoint = None
    cfg.env_cfg.mp_cfg.mp_start_method = multiprocessing.get_start_method()  # Or mmengine warns of a change.
    cfg.train_dataloader.num_workers = cfg.val_dataloader.num_workers = 0
    cfg.train_cfg.update(final_size=args.final_size, max_epochs=args.epochs, val_interval=args.epochs)
    for step in (*cfg.train_dataloader.dataset.pipeline, *cfg.val_dataloader.dataset.pipeline):
        for key in {'final_size', 'scale', 'crop_size'} & set(step):
            step[key] = step[key] * args.final_size // CONFIG_SIZE
    runner = Runner.from_cfg(cfg)
    runner.train()
    return float(runner.message_hub.get_scalar('val/accuracy/top1').current())


def accuracy(arm: str, data_root: Path, seed: int, args: argparse.Namespace) -> float:
    """Return the stored accuracy of a run, after training it if there is none."""
    name = f'{arm}_{args.final_size}px_{args.epochs}e_seed{seed}'
    path, source = args.work_dir / f'{name}.json', str(args.data_root.resolve())
    if not path.exists():
        print(f'Training {name}', file=sys.stderr, flush=True)
        record = dict(format_version=FORMAT_VERSION, data_root=source, accuracy=train(data_root, name, seed, args))
        with atomic_write(path) as file:
            file.write(json.dumps(record).encode())
    record = json.loads(path.read_text())
    if (record['format_version'], record['data_root']) != (FORMAT_VERSION, source):
        raise SetupError(f'{path} is of other data or another version. Use a new --work-dir.')
    return float(record['accuracy'])


def main() -> None:
    parser = argparse.ArgumentParser(prog='python -m benchmarks.pack_accuracy', description=__doc__)
    parser.add_argument('data_root', type=Path, help='a folder with train/<class>/ and val/<class>/')
    parser.add_argument('--work-dir', type=Path, default=Path('work_dirs/benchmarks/pack_accuracy'))
    parser.add_argument('--final-size', type=positive_int, default=64, help='small enough that the images get copies')
    parser.add_argument('--epochs', type=positive_int, default=4, help='equivalent epochs')
    parser.add_argument('--seeds', nargs='+', type=int, default=[0, 1, 2])
    args = parser.parse_args()
    torch.set_num_threads(1)
    pack = args.work_dir / f'pack_{args.final_size}px'
    manifest = make_pack(args.data_root, pack, args.final_size)
    split = manifest.splits['train']
    if not any(split.copies):
        raise SetupError('The pack has no copies, so both arms would read the same pixels. Lower --final-size.')
    arms = dict(folder=args.data_root, pack=pack)
    runs = [{arm: accuracy(arm, root, seed, args) for arm, root in arms.items()} for seed in args.seeds]

    copies = ', '.join(f'{count:,} at {side}' for side, count in zip(manifest.sides, split.copies) if count)
    print(
        f'\nFinal size {args.final_size}, {args.epochs} equivalent epochs; {split.count:,} images; copies: {copies}\n'
    )
    print('| from | ' + ' | '.join(f'seed {seed}' for seed in args.seeds) + ' | top-1, mean ± sd |')
    print('| --- ' * (len(args.seeds) + 2) + '|')
    for arm in arms:
        scores = [run[arm] for run in runs]
        print(f'| {arm} | ' + ' | '.join(f'{s:.1f}' for s in scores) + f' | {mean_and_spread(scores)} |')


if __name__ == '__main__':
    try:
        main()
    except MmetError as error:
        sys.exit(str(error))

"""Images a core a second through the shipped training pipelines, beside MMPretrain's and the authors'."""

from __future__ import annotations

import argparse
import random
from collections.abc import Callable, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import cv2
import mmpretrain
import numpy as np
import torch
from mmengine import Config
from mmengine.dataset import Compose
from mmengine.registry import init_default_scope
from PIL import Image
from timm.data import create_transform

from mmet.curriculum import SampleStage, use_stage
from mmet.datasets.loading.replay import ReplayBufferDataset

from ._timing import compare, interleave, make_parser, positive_int, report

CONFIGS = Path(__file__).resolve().parents[1] / 'configs'
STOCK_CONFIG = Path(mmpretrain.__file__).parent / '.mim/configs/_base_/datasets/imagenet_bs64_swin_224.py'
STOCK = 'stock MMPretrain'
TARGETS = {
    "paper's order, 96": 1.3,
    "paper's order, 224": 1.4,
    'fast path, 96': 2.5,
    'fast path, 160': 1.8,
    'fast path with replay, 96': 4.5,
}

# Takes the index of a photograph, and returns how many samples it made of it.
Case = Callable[[int], int]


class Photographs:
    """The smallest dataset that runs a config's ``train_pipeline``, with its crop set to ``final_size``."""

    def __init__(self, paths: Sequence[str], config: Path, final_size: int) -> None:
        steps = Config.fromfile(config).train_pipeline
        self.pipeline = Compose([{**step, 'scale': final_size} if 'scale' in step else step for step in steps])
        self.paths = paths

    def __getitem__(self, index: int) -> dict:
        return self.pipeline(dict(img_path=self.paths[index], gt_label=0, sample_idx=index))


def at_size(dataset: Any, size: int, final_size: int, repeats: int = 1) -> Case:
    """Read ``dataset`` in a stage of ``size``, with RandAugment at full strength."""
    stage = SampleStage(size, final_size)

    def load(index: int) -> int:
        for _ in range(repeats):
            with use_stage(stage):
                shape = dataset[index]['inputs'].shape
            if shape != (3, size, size):
                raise RuntimeError(f'Expected an image of size {size}: got {tuple(shape)}.')
        return repeats

    return load


def authors(paths: Sequence[str], size: int, final_size: int) -> Case:
    """timm's training transforms, with Pillow's Lanczos before the image becomes a tensor."""
    # At magnitude 10 timm asks for a 0-bit posterize, which Pillow 13 refuses; hence `mmax9`.
    transform = create_transform(
        final_size,
        is_training=True,
        auto_augment='rand-m9-mstd0.5-mmax9-inc1',
        interpolation='bicubic',
        re_prob=0.25,
        re_mode='pixel',
        separate=True,
    )
    crop, augment, finish = transform

    def load(index: int) -> int:
        with Image.open(paths[index]) as image:
            augmented = augment(crop(image.convert('RGB')))
        finish(augmented.resize((size, size), Image.Resampling.LANCZOS))
        return 1

    return load


def decoding(paths: Sequence[str]) -> Case:
    """Read and decode whole images with mmet's decoder, and nothing else."""
    pipeline = Compose([dict(type='LoadImage')])

    def load(index: int) -> int:
        pipeline(dict(img_path=paths[index]))
        return 1

    return load


def build_cases(paths: Sequence[str], final: int) -> dict[str, Case]:
    """Every pipeline, at the sizes that EfficientTrain++ uses on the way to ``final``."""
    small, middle = final * 96 // 224, final * 160 // 224
    paper = Photographs(paths, CONFIGS / 'et++/swin_t.py', final)
    fast = Photographs(paths, CONFIGS / 'et++/swin_t_fast.py', final)
    replay = ReplayBufferDataset(fast, n_buffer=1, max_memory_mb=64)
    return {
        STOCK: at_size(Photographs(paths, STOCK_CONFIG, final), final, final),
        **{f"authors', {size}": authors(paths, size, final) for size in (small, final)},
        **{f"paper's order, {size}": at_size(paper, size, final) for size in (small, middle, final)},
        **{f'fast path, {size}': at_size(fast, size, final) for size in (small, middle, final)},
        f'fast path with replay, {small}': at_size(replay, small, final, repeats=2),
        'decoding alone': decoding(paths),
    }


def in_rounds(case: Case, total: int, args: argparse.Namespace) -> Callable[[], int]:
    """In a given round, every case gets the same photographs and the same seed."""
    rounds = count()

    def run() -> int:
        index = next(rounds)
        random.seed(args.seed + index)
        np.random.seed(args.seed + index)
        torch.default_generator.manual_seed(args.seed + index)
        return sum(case((index * args.images + offset) % total) for offset in range(args.images))

    return run


def main() -> None:
    parser = make_parser(__doc__, 'pipeline', rounds=8, device=False)
    parser.add_argument('photos', type=Path, help='a folder of JPEG photographs, searched recursively')
    parser.add_argument('--final-size', type=positive_int, default=224, help='the stages scale with it')
    parser.add_argument('--images', type=positive_int, default=100, help='photographs a round')
    parser.add_argument('--seed', type=int, default=0)
    args = parser.parse_args()
    paths = sorted(str(path) for path in args.photos.rglob('[!.]*') if path.suffix.lower() in ('.jpg', '.jpeg'))
    if not paths:
        parser.error(f'there is no JPEG file under {args.photos}')
    random.Random(args.seed).shuffle(paths)
    paths = paths[: args.images * args.rounds]
    for path in paths:  # So that no case pays for the first read from the disk.
        Path(path).read_bytes()

    cv2.setNumThreads(0)
    init_default_scope('mmpretrain')
    cases = build_cases(paths, args.final_size)
    seconds = interleave({name: in_rounds(case, len(paths), args) for name, case in cases.items()}, args)
    targets = TARGETS if args.final_size == 224 else {}
    rows = [compare(seconds, name, STOCK, targets.get(name)) for name in cases]
    title = f'Training pipelines on one core: {len(paths)} photographs, final size {args.final_size}'
    report(title, rows, args, seconds_per_image=seconds)


if __name__ == '__main__':
    main()

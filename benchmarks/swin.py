"""Time Swin-T's forward and backward pass: at each size, and at 224 against MMPretrain's and timm's.

At the small sizes, it also times the fused attention kernel against the plain products that mmet uses there.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from unittest import mock

import timm
import torch
from mmpretrain.models import SwinTransformer
from torch import nn

from benchmarks._timing import compare, interleave, make_parser, positive_int, report
from mmet.models import AdaptiveSwinTransformer, CSWinTransformer
from mmet.models.backbones import layers

DROP_PATH_RATE = 0.2


def training_pass(model: nn.Module, size: int, args: argparse.Namespace) -> Callable[[], int]:
    """Return a function that trains on batches with the pixels of ``--batch-size`` images at 224."""
    images = torch.randn(round(args.batch_size * (224 / size) ** 2), 3, size, size, device=args.device)
    model.to(args.device).train()

    def run() -> int:
        for _ in range(args.steps):
            with torch.autocast(images.device.type, enabled=images.is_cuda):
                out = model(images)
            (out[-1] if isinstance(out, tuple) else out).float().square().mean().backward()
            model.zero_grad()
        return args.steps * len(images)

    return run


def always_fused(run: Callable[[], int]) -> Callable[[], int]:
    """Return ``run`` with small windows sent to the fused kernel too."""
    return mock.patch.object(layers, 'MIN_FUSED_KEYS', 0)(run)


def main() -> None:
    parser = make_parser(__doc__, 'swin', rounds=5)
    parser.add_argument('--batch-size', type=positive_int, help='at 224 (default: 4; 128 on a GPU)')
    parser.add_argument('--steps', type=positive_int, help='batches in one timing (default: 1; 10 on a GPU)')
    parser.add_argument('--cswin', action='store_true', help="compare the two on CSWin-T's stripes too")
    args = parser.parse_args()
    on_cpu = args.device == 'cpu'
    args.batch_size = args.batch_size or (4 if on_cpu else 128)
    args.steps = args.steps or (1 if on_cpu else 10)

    torch.manual_seed(0)
    ours = AdaptiveSwinTransformer('tiny', drop_path_rate=DROP_PATH_RATE)
    stock = SwinTransformer('tiny', drop_path_rate=DROP_PATH_RATE)
    stock.load_state_dict(ours.state_dict())
    timms = timm.create_model(
        'swin_tiny_patch4_window7_224', num_classes=0, global_pool='', drop_path_rate=DROP_PATH_RATE
    )
    cases = {
        'MMPretrain at 224': training_pass(stock, 224, args),
        'timm at 224': training_pass(timms, 224, args),
        **{f'mmet at {size}': training_pass(ours, size, args) for size in (224, 160, 96)},
    }
    if args.cswin:
        cases['CSWin-T at 96'] = training_pass(CSWinTransformer('tiny', drop_path_rate=DROP_PATH_RATE), 96, args)
    # On a CPU no fused kernel learns Swin's bias, so there is nothing to compare.
    small = ['mmet at 96', 'mmet at 160'] * (not on_cpu) + ['CSWin-T at 96'] * args.cswin
    cases.update({f'{name}, fused': always_fused(cases[name]) for name in small})
    seconds = interleave(cases, args)
    rows = [
        compare(seconds, 'MMPretrain at 224', 'MMPretrain at 224'),
        compare(seconds, 'timm at 224', 'MMPretrain at 224'),
        compare(seconds, 'mmet at 224', 'MMPretrain at 224', target=1.1),
        compare(seconds, 'mmet at 160', 'mmet at 224', target=1.85),
        compare(seconds, 'mmet at 96', 'mmet at 224', target=4.9),
        *(compare(seconds, name, f'{name}, fused') for name in small),
    ]
    precision = 'single precision' if on_cpu else 'mixed precision'
    report(f'Swin-T backbone, forward and backward, {precision}, at equal pixels a batch', rows, args)


if __name__ == '__main__':
    main()

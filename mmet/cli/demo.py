"""``mmet demo``."""

from __future__ import annotations

import argparse
from pathlib import Path

from mmet.errors import SetupError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('--data-root', type=Path, metavar='DIR', help='use DIR/train and DIR/val, not synthetic images')
    parser.add_argument(
        '--work-dir', type=Path, default=Path('work_dirs/demo'), metavar='DIR', help='default: %(default)s'
    )
    parser.add_argument('--epochs', type=float, default=9, help='of the baseline; ET++ gets 2/3 (default: 9)')
    parser.add_argument('--images', type=int, default=1500, metavar='N', help='train on at most N (default: 1500)')


def run(args: argparse.Namespace) -> None:
    from mmet.analysis.report import format_report, write_report
    from mmet.demo.comparison import compare
    from mmet.demo.synthetic import generate

    if args.images < 6 or not args.epochs > 0:
        raise SetupError('The demo needs --images of 6 or more, and --epochs above 0.')
    work_dir, val = args.work_dir.expanduser(), max(args.images // 4, 6)
    if args.data_root is None:
        data, root = 'synthetic images', generate(work_dir / f'synthetic_{args.images}', args.images, val)
    else:
        data, root = f'images of {args.data_root}', args.data_root
    print(f'Training a small ResNet twice, on up to {args.images:,} {data}.')
    baseline, ours = runs = compare(root, work_dir, args.epochs, args.images, val)
    print(f'\n{format_report(runs)}')
    speedup = baseline.points[-1].wall_time / ours.points[-1].wall_time
    print(f'Speed-up on the clock: {speedup:.2f}x. This is one seed of a short run on {data}.')
    print('Short runs flatter the accuracy of ET++, which takes more steps on weaker augmentation.')
    print('Plot:', write_report(runs, work_dir, f'The baseline and ET++ on {data}'))

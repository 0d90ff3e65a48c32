"""``mmet plan``."""

from __future__ import annotations

import argparse
import json
import sys
from contextlib import redirect_stdout
from pathlib import Path

from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config_arguments(parser)
    options.add_input_arguments(parser)
    options.add_epochs_argument(parser)
    parser.add_argument(
        '--dataset-size', type=_count, metavar='N', help='plan for N training images, without reading the dataset'
    )
    parser.add_argument(
        '--world-size',
        type=int,
        default=1,
        metavar='W',
        help='the number of ranks, usually one for each GPU (default: 1)',
    )
    parser.add_argument('--json', action='store_true', help='print JSON instead of a table')
    parser.add_argument(
        '--plot',
        type=Path,
        metavar='FILE',
        help='plot the image size, augmentation magnitude and learning rate into FILE, and save the numbers beside it',
    )


def run(args: argparse.Namespace) -> None:
    from mmet.api.planning import summarise_plan
    from mmet.engine.config.flags import Flags
    from mmet.engine.planning.stage_table import format_plan

    with redirect_stdout(sys.stderr):  # Libraries log to standard output, which is for the result.
        summary = summarise_plan(Flags.among(vars(args)), args.dataset_size, args.world_size, args.plot)
    if args.json:
        print(json.dumps(summary, indent=2))
        return
    print(f'{summary["dataset_size"]:,} images, {args.world_size} rank(s), {summary["steps"]:,} steps\n')
    print(format_plan(summary['stages']))
    measure = 'measured FLOPs' if 'gmacs' in summary['stages'][0] else 'pixels'
    print(
        f'\nBy {measure} this costs {summary["compute"]:.1f} full-size epochs: a speed-up of '
        f'{summary["compute_speedup"]:.2f}x over a baseline of {summary["baseline_epochs"]:.4g}'
        + (' (train_cfg.baseline_epochs).' if 'gmacs' in summary['stages'][0] else ' epochs.')
    )


def _count(text: str) -> int:
    return int(text.replace(',', ''))

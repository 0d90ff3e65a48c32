"""``mmet test``."""

from __future__ import annotations

import argparse

from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config_arguments(parser)
    options.add_input_arguments(parser)
    checkpoint = parser.add_argument(
        'checkpoint',
        help="a checkpoint, or a work directory for its best one; given alone, it is tested with its run's config",
    )
    checkpoint.required = False  # With nargs='?', argparse would refuse a flag between the two.
    parser.add_argument('--no-ema', action='store_true', help='take the trained weights, not their EMA')
    options.add_launch_arguments(parser)
    parser.add_argument('--out', metavar='FILE', help='write the predictions (.pkl) or the metrics there')
    parser.add_argument('--out-item', choices=['metrics', 'pred'], help='what --out holds (default: pred)')
    parser.add_argument('--amp', action='store_true', help='evaluate in mixed precision')
    parser.add_argument('--tta', action='store_true', help='use test-time augmentation')
    parser.add_argument('--show', action='store_true', help='show predictions in a window')
    parser.add_argument('--show-dir', metavar='DIR', help='draw predictions into DIR')
    parser.add_argument('--interval', type=int, default=1, metavar='N', help='draw one sample in this many')
    parser.add_argument('--wait-time', type=float, default=2, metavar='S', help='the seconds that --show shows each')
    parser.add_argument('--verbose', action='store_true', help='show the environment and the config in a terminal too')


def run(args: argparse.Namespace) -> None:
    from mmet.api.evaluation import evaluate
    from mmet.engine.config.flags import Flags
    from mmet.engine.launch.runner import leave_process_group

    evaluate(Flags.among(vars(args)), args.checkpoint, not args.no_ema, args.out, args.out_item)
    leave_process_group()

"""``mmet export``: write the weights alone, in a toolbox's own key layout."""

from __future__ import annotations

import argparse

from mmet.weights.exporting import TOOLBOXES, export_checkpoint


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('checkpoint', help='a training checkpoint, or a file from `mmet convert`')
    parser.add_argument('output', help='the file to write')
    parser.add_argument(
        '--for',
        dest='toolbox',
        choices=TOOLBOXES,
        default='mmpretrain',
        help='the toolbox that will load it (default: %(default)s)',
    )
    parser.add_argument('--no-ema', action='store_true', help='take the trained weights, not their EMA')


def run(args: argparse.Namespace) -> None:
    print(export_checkpoint(args.checkpoint, args.output, args.toolbox, ema=not args.no_ema))

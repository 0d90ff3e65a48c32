"""``mmet export``: write the weights alone, in a toolbox's own key layout, or an ONNX model."""

from __future__ import annotations

import argparse

from mmet.engine.checkpoints.best import resolve_checkpoint
from mmet.engine.checkpoints.tested_weights import size_warning
from mmet.errors import SetupError
from mmet.inference import export_onnx
from mmet.weights.exporting import TOOLBOXES, export_checkpoint
from mmet.weights.reading import read_outline


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('checkpoint', help='a checkpoint, or a work directory for its best one')
    parser.add_argument('output', help='the file to write')
    parser.add_argument(
        '--for',
        dest='toolbox',
        choices=(*TOOLBOXES, 'onnx'),
        help='what will load it (default: onnx for a file that ends in .onnx, else mmpretrain)',
    )
    parser.add_argument('--no-ema', action='store_true', help='take the trained weights, not their EMA')
    parser.add_argument('--config', help="for onnx: the model's config, if the checkpoint cannot be used on its own")


def run(args: argparse.Namespace) -> None:
    ema = not args.no_ema
    toolbox = args.toolbox or ('onnx' if args.output.lower().endswith('.onnx') else 'mmpretrain')
    if toolbox == 'onnx':
        print(export_onnx(args.checkpoint, args.output, args.config, ema))
        return
    if args.config:
        raise SetupError(f'--config is only for --for onnx. Exporting for {toolbox} needs none.')
    source = resolve_checkpoint(args.checkpoint, ema)
    summary = export_checkpoint(source, args.output, toolbox, ema)
    print(*filter(None, [f'Read {source}.', size_warning(read_outline(source)), summary]), sep='\n')

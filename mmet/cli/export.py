"""``mmet export``: write the weights alone in a toolbox's own key layout, a folder for timm, or an ONNX model."""

from __future__ import annotations

import argparse

from mmet.errors import SetupError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('checkpoint', help='a checkpoint, or a work directory for its best one')
    parser.add_argument('output', help='the file to write; for timm, the folder')
    parser.add_argument(
        '--for',
        dest='toolbox',
        choices=('mmpretrain', 'mmdet', 'mmseg', 'timm', 'onnx'),
        help='what will load it (default: onnx for a file that ends in .onnx, else mmpretrain)',
    )
    parser.add_argument('--no-ema', action='store_true', help='take the trained weights, not their EMA')
    parser.add_argument('--config', help="for onnx and timm: the model's config, if the checkpoint lacks its own")


def run(args: argparse.Namespace) -> None:
    from mmet.engine.checkpoints.best import resolve_checkpoint
    from mmet.engine.checkpoints.tested_weights import size_warning
    from mmet.inference import export_onnx, export_timm
    from mmet.weights import export_checkpoint
    from mmet.weights.reading import read_outline

    ema = not args.no_ema
    toolbox = args.toolbox or ('onnx' if args.output.lower().endswith('.onnx') else 'mmpretrain')
    if export := dict(onnx=export_onnx, timm=export_timm).get(toolbox):
        print(export(args.checkpoint, args.output, args.config, ema))
        return
    if args.config:
        raise SetupError(f'--config is only for --for onnx and --for timm. Exporting for {toolbox} needs none.')
    source = resolve_checkpoint(args.checkpoint, ema)
    summary = export_checkpoint(source, args.output, toolbox, ema)
    print(*filter(None, [f'Read {source}.', size_warning(read_outline(source)), summary]), sep='\n')

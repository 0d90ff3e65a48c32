"""``mmet convert``: turn one of the authors' checkpoints into one for a config of ours."""

from __future__ import annotations

import argparse

from mmengine.registry import DefaultScope
from mmpretrain.registry import MODELS

from mmet.errors import SetupError
from mmet.weights import convert_checkpoint

from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config_arguments(parser, curriculum=False)
    parser.add_argument('checkpoint', help="a file in the authors' layout")
    parser.add_argument('output', help='the file to write')
    parser.add_argument('--no-ema', action='store_true', help='take the trained weights, not their EMA')


def run(args: argparse.Namespace) -> None:
    cfg = options.read_config(args)
    if 'model' not in cfg or cfg.get('default_scope') not in ('mmpretrain', None):
        raise SetupError(
            f'{args.config} does not build an MMPretrain classifier. Convert for a pre-training config, '
            'such as et++/swin_t.py: every transfer config takes the result.'
        )
    with DefaultScope.overwrite_default_scope('mmpretrain'):
        model = MODELS.build(cfg.model)
    print(convert_checkpoint(model, args.checkpoint, args.output, ema=not args.no_ema))

"""``mmet train``."""

from __future__ import annotations

import argparse
from pathlib import Path

from mmengine.config import Config

from mmet.engine.checkpoints.files import has_checkpoint
from mmet.engine.launch.runner import build_runner, leave_process_group, loaders_of
from mmet.errors import SetupError

from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config_arguments(parser)
    options.add_launch_arguments(parser)
    parser.add_argument(
        '--resume',
        nargs='?',
        const='auto',
        metavar='FILE',
        help="go on from FILE, or the work directory's newest",
    )
    parser.add_argument('--amp', action='store_true', help='train in mixed precision')
    parser.add_argument('--no-validate', action='store_true', help='do not validate during training')
    parser.add_argument('--auto-scale-lr', action='store_true', help='scale the LR with the total batch')
    parser.add_argument('--no-persistent-workers', action='store_true', help='restart the workers each epoch')


def run(args: argparse.Namespace) -> None:
    cfg = options.read_config(args)
    options.apply_launch_arguments(cfg, args)
    if args.no_validate:
        cfg.val_cfg = cfg.val_dataloader = cfg.val_evaluator = None
    if args.amp:
        _use_amp(cfg)
    if args.auto_scale_lr:
        if 'base_batch_size' not in (cfg.get('auto_scale_lr') or {}):
            raise SetupError('--auto-scale-lr needs auto_scale_lr = dict(base_batch_size=...) in the config.')
        cfg.auto_scale_lr.enable = True
    if args.no_persistent_workers:
        for loader in loaders_of(cfg):
            loader['persistent_workers'] = False
    if args.resume not in (None, 'auto'):
        cfg.resume, cfg.load_from = True, args.resume
    elif args.resume and (not cfg.get('load_from') or has_checkpoint(Path(cfg.work_dir))):
        # Otherwise this is the first start of a job that always passes --resume: it needs its load_from.
        cfg.resume, cfg.load_from = True, None
    build_runner(cfg).train()
    leave_process_group()


def _use_amp(cfg: Config) -> None:
    kind = cfg.optim_wrapper.get('type', 'OptimWrapper')
    if kind not in ('OptimWrapper', 'AmpOptimWrapper'):
        raise SetupError(f'--amp would replace optim_wrapper of type {kind}. Set its precision in the config.')
    cfg.optim_wrapper.type = 'AmpOptimWrapper'

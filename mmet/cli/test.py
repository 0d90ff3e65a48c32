"""``mmet test``."""

from __future__ import annotations

import argparse
import os
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import mmengine
from mmengine.config import Config
from mmengine.evaluator import DumpResults

from mmet.engine.checkpoints.best import resolve_checkpoint
from mmet.engine.checkpoints.tested_weights import load_for_test
from mmet.engine.config.tta import enable_tta
from mmet.engine.launch.isolation import isolated_run
from mmet.engine.launch.runner import build_runner, leave_process_group
from mmet.errors import CheckpointError, SetupError
from mmet.inference import trained_data
from mmet.inference.confusion import add_class_report
from mmet.inference.saved_config import config_beside
from mmet.terminal.logs import routed_logs
from mmet.weights.reading import read_outline

from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config_arguments(parser)
    checkpoint = parser.add_argument(
        'checkpoint',
        help="a checkpoint, or a work directory for its best one; given alone, it is tested with its run's config",
    )
    checkpoint.required = False  # With nargs='?', argparse would refuse a flag between the two.
    parser.add_argument('--no-ema', action='store_true', help='test the trained weights, not their EMA')
    options.add_launch_arguments(parser)
    parser.add_argument('--out', metavar='FILE', help='write the predictions (.pkl) or the metrics there')
    parser.add_argument('--out-item', choices=['metrics', 'pred'], help='what --out holds (default: pred)')
    parser.add_argument('--amp', action='store_true', help='evaluate in mixed precision')
    parser.add_argument('--tta', action='store_true', help='use test-time augmentation')
    parser.add_argument('--show', action='store_true', help='show predictions in a window')
    parser.add_argument('--show-dir', metavar='DIR', help='draw predictions into DIR')
    parser.add_argument('--interval', type=int, default=1, help='draw one sample in this many')
    parser.add_argument('--wait-time', type=float, default=2, help='the seconds that --show shows each')
    parser.add_argument('--verbose', action='store_true', help='show the environment and the config in a terminal too')


def run(args: argparse.Namespace) -> None:
    _check_output(args)
    meta = _read_run(args)
    if args.val_split is None:
        args.val_split = trained_data.run_split(meta, args.data_root)
    cfg = _prepare_config(args)
    screen = routed_logs(lambda screen, record: screen.emit(record), args.verbose)
    with isolated_run(), screen if sys.stdout.isatty() else nullcontext():
        _test(cfg, args, meta)


def _prepare_config(args: argparse.Namespace) -> Config:
    cfg = options.read_config(args)
    if not cfg.get('test_dataloader'):
        if not cfg.get('val_dataloader'):
            raise SetupError(f'{args.config} has no test_dataloader. Fine-tune the checkpoint, and test that.')
        cfg.test_dataloader, cfg.test_evaluator, cfg.test_cfg = cfg.val_dataloader, cfg.val_evaluator, {}
    if args.data_root and not args.val_split:
        trained_data.prefer_own_val(cfg.test_dataloader)
    run_dir = Path(args.checkpoint).expanduser()
    if not args.work_dir and run_dir.is_dir() and os.access(run_dir, os.W_OK):
        args.work_dir = str(run_dir / 'test')
    options.apply_launch_arguments(cfg, args)
    cfg.resume, cfg.load_from = False, None
    if args.amp:
        cfg.test_cfg.fp16 = True
    if args.show or args.show_dir:
        _draw_predictions(cfg, args)
    if args.tta:
        enable_tta(cfg)
    return cfg


def _test(cfg: Config, args: argparse.Namespace, meta: Any) -> None:
    runner = build_runner(cfg)
    load_for_test(runner, args.checkpoint, ema=not args.no_ema)
    for warning in trained_data.differences(meta, cfg.test_dataloader, runner.test_evaluator.dataset_meta):
        runner.logger.warning(warning)
    add_class_report(runner)
    if args.out and args.out_item != 'metrics':
        runner.test_evaluator.metrics.append(DumpResults(out_file_path=args.out))
    metrics = runner.test()
    if args.out_item == 'metrics' and runner.rank == 0:
        mmengine.dump(metrics, args.out)
    leave_process_group()


def _read_run(args: argparse.Namespace) -> Any:
    """Return the checkpoint's ``meta``. If it is the only argument, take the config that its run saved."""
    if args.checkpoint:
        try:
            return read_outline(resolve_checkpoint(args.checkpoint, not args.no_ema)).get('meta')
        except CheckpointError:
            return None  # Loading it says so, after any fault in the config and the flags.
    if args.config.endswith(('.py', '.json', '.yaml', '.yml')):
        raise SetupError(f'Name a checkpoint or a work directory to test with {args.config}.')
    path = resolve_checkpoint(args.config, not args.no_ema)
    outline = read_outline(path)
    config = config_beside(path, outline)
    if config is None:
        raise SetupError(f'The config of its run is not beside {path}. Name it: mmet test CONFIG {args.config}')
    args.config, args.checkpoint = str(config), args.config
    return outline.get('meta')


def _check_output(args: argparse.Namespace) -> None:
    if args.out_item and not args.out:
        raise SetupError('--out-item needs --out FILE.')
    suffixes = ('.json', '.yaml', '.yml', '.pkl', '.pickle') if args.out_item == 'metrics' else ('.pkl', '.pickle')
    if args.out and not args.out.endswith(suffixes):
        raise SetupError(f'--out must end in {" or ".join(suffixes)}. For the metrics, add --out-item metrics.')


def _draw_predictions(cfg: Config, args: argparse.Namespace) -> None:
    hook = cfg.get('default_hooks', {}).get('visualization')
    if not hook:
        raise SetupError('--show and --show-dir need default_hooks.visualization in the config.')
    hook.update(show=args.show, wait_time=args.wait_time, interval=args.interval)
    scope = cfg.get('default_scope')
    if scope == 'mmdet':
        hook.update(draw=True, test_out_dir=args.show_dir)
    elif scope == 'mmseg':
        hook.update(draw=True)
        if args.show_dir:
            cfg.visualizer.save_dir = args.show_dir
    elif args.tta:
        raise SetupError('MMPretrain cannot draw the several views of --tta. Use --show or --show-dir without it.')
    else:
        hook.update(enable=True, out_dir=args.show_dir)

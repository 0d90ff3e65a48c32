"""``mmet test``."""

from __future__ import annotations

import argparse

import mmengine
from mmengine.config import Config
from mmengine.evaluator import DumpResults

from mmet.engine.checkpoints.tested_weights import load_for_test
from mmet.engine.config.tta import enable_tta
from mmet.engine.launch.runner import build_runner, leave_process_group
from mmet.errors import SetupError

from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config_arguments(parser)
    parser.add_argument('checkpoint', help='the weights to evaluate')
    options.add_launch_arguments(parser)
    parser.add_argument('--out', metavar='FILE', help='write the predictions (.pkl) or the metrics there')
    parser.add_argument('--out-item', choices=['metrics', 'pred'], help='what --out holds (default: pred)')
    parser.add_argument('--amp', action='store_true', help='evaluate in mixed precision')
    parser.add_argument('--tta', action='store_true', help='use test-time augmentation')
    parser.add_argument('--show', action='store_true', help='show predictions in a window')
    parser.add_argument('--show-dir', metavar='DIR', help='draw predictions into DIR')
    parser.add_argument('--interval', type=int, default=1, help='draw one sample in this many')
    parser.add_argument('--wait-time', type=float, default=2, help='the seconds that --show shows each')


def run(args: argparse.Namespace) -> None:
    _check_output(args)
    cfg = options.read_config(args)
    if not cfg.get('test_dataloader'):
        raise SetupError(f'{args.config} has no test_dataloader. Fine-tune the checkpoint, and test that.')
    options.apply_launch_arguments(cfg, args)
    cfg.resume, cfg.load_from = False, None
    if args.amp:
        cfg.test_cfg.fp16 = True
    if args.show or args.show_dir:
        _draw_predictions(cfg, args)
    if args.tta:
        enable_tta(cfg)
    runner = build_runner(cfg)
    load_for_test(runner, args.checkpoint)
    if args.out and args.out_item != 'metrics':
        runner.test_evaluator.metrics.append(DumpResults(out_file_path=args.out))
    metrics = runner.test()
    if args.out_item == 'metrics' and runner.rank == 0:
        mmengine.dump(metrics, args.out)
    leave_process_group()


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

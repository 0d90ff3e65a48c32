"""``mmet plan``."""

from __future__ import annotations

import argparse
import json
import sys
from contextlib import redirect_stdout
from pathlib import Path

from mmengine.config import Config

from mmet.analysis.plan_plot import plot_plan
from mmet.config_tree import type_name
from mmet.engine.checks.mistakes import arguments_of, explaining_mistakes, unknown_argument
from mmet.engine.config.flags import Flags
from mmet.engine.config.prepare import prepare
from mmet.engine.loop.train_loop import CurriculumTrainLoop
from mmet.engine.planning.preview import count_training_images, forecast
from mmet.engine.planning.stage_table import format_plan
from mmet.errors import SetupError

from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config_arguments(parser)
    parser.add_argument('--dataset-size', type=_count, metavar='N', help='the training images; then no data is read')
    parser.add_argument('--world-size', type=int, default=1, metavar='W', help='the number of ranks (default: 1)')
    parser.add_argument('--json', action='store_true', help='print JSON instead of a table')
    parser.add_argument('--plot', type=Path, metavar='FILE', help='draw size, magnitude and LR; numbers go beside it')


def run(args: argparse.Namespace) -> None:
    with redirect_stdout(sys.stderr):  # Libraries log to standard output, which is for the result.
        cfg, _ = prepare(Flags.among(vars(args)), 'read')
        _check_loop_arguments(cfg)
        size = args.dataset_size
        if size is None:
            try:
                with explaining_mistakes(cfg):
                    size = count_training_images(cfg)
            except SetupError as error:
                raise SetupError(f'{error} To plan without the data, pass --dataset-size N.') from error
        with explaining_mistakes(cfg):
            plan, summary = forecast(cfg, size, args.world_size)
            if args.plot:
                print('Wrote', *plot_plan(cfg, plan, args.plot))
    if args.json:
        print(json.dumps(summary, indent=2))
        return
    print(f'{size:,} images, {args.world_size} rank(s), {plan.steps:,} steps\n')
    print(format_plan(summary['stages']))
    print(
        f'\nBy measured FLOPs this costs {summary["compute"]:.1f} full-size epochs: a speed-up of '
        f'{summary["compute_speedup"]:.2f}x over a baseline of {summary["baseline_epochs"]:g} '
        '(train_cfg.baseline_epochs).'
    )


def _check_loop_arguments(cfg: Config) -> None:
    """No loop is built here, so a misspelt key would otherwise give the plan without it."""
    if type_name(cfg.get('train_cfg')) == CurriculumTrainLoop.__name__:
        for name in set(cfg.train_cfg) - arguments_of(CurriculumTrainLoop) - {'type', '_scope_'}:
            raise SetupError(unknown_argument('train_cfg', CurriculumTrainLoop, name))


def _count(text: str) -> int:
    return int(text.replace(',', ''))

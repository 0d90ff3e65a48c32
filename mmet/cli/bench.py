"""``mmet bench``."""

from __future__ import annotations

import argparse
import json
import sys
import time
from contextlib import redirect_stdout

from mmet.bench.rehearsal import rehearse
from mmet.bench.report import format_report, summarise
from mmet.cores_and_ranks import rank_and_world_size
from mmet.engine.config.flags import Flags
from mmet.engine.config.prepare import prepare
from mmet.engine.launch.runner import leave_process_group
from mmet.engine.planning.settings import PlanSettings
from mmet.errors import SetupError
from mmet.terminal.view import TrainingView

from . import options
from .train import add_run_arguments, command_age


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config_arguments(parser)
    add_run_arguments(parser)
    parser.add_argument('--world-size', type=int, metavar='W', help='forecast for W ranks, on nodes like this one')
    parser.add_argument('--seconds', type=float, default=40, metavar='S', help='how long to measure (default: 40)')
    parser.add_argument('--json', action='store_true', help='print JSON instead of a table')
    options.add_launch_arguments(parser)


def run(args: argparse.Namespace) -> None:
    started, flags = time.monotonic() - command_age(args), Flags.among(vars(args))
    rank, launched = rank_and_world_size(flags.launcher)
    world_size = launched if args.world_size is None else args.world_size
    if world_size < 1 or not 0 < args.seconds < float('inf'):
        raise SetupError('--world-size and --seconds must be above 0.')
    if launched > 1 and world_size != launched:
        raise SetupError(f'The launcher has started {launched} ranks, which are timed as they are. Drop --world-size.')
    with redirect_stdout(sys.stderr):  # Libraries log to standard output, which is for the result.
        view = TrainingView(main=rank == 0)
        with view.showing():
            cfg, _ = prepare(flags, 'time')
            settings = PlanSettings.from_config(cfg)  # It refuses a stock loop.
            launch = time.monotonic() - started
            view.say(f'Timing the model and the loader for about {args.seconds:g} s.')
            timings = rehearse(cfg, args.seconds, world_size if launched == 1 else 1)
    report = summarise(timings, settings.baseline(timings.plan), launch)
    if rank == 0:
        print(json.dumps(report, indent=2) if args.json else format_report(report))
    leave_process_group()

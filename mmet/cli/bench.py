"""``mmet bench``."""

from __future__ import annotations

import argparse
import json
import sys
from contextlib import redirect_stdout

from mmet.cores_and_ranks import rank_and_world_size

from . import options
from .train import add_run_arguments, command_age


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config_arguments(parser)
    options.add_input_arguments(parser)
    add_run_arguments(parser)
    parser.add_argument('--world-size', type=int, metavar='W', help='forecast for W ranks, on nodes like this one')
    parser.add_argument('--seconds', type=float, default=40, metavar='S', help='how long to measure (default: 40)')
    parser.add_argument('--json', action='store_true', help='print JSON instead of a table')
    options.add_launch_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from mmet.api.planning import time_run
    from mmet.bench.report import format_report
    from mmet.engine.config.flags import Flags
    from mmet.engine.launch.runner import leave_process_group

    with redirect_stdout(sys.stderr):  # Libraries log to standard output, which is for the result.
        report = time_run(Flags.among(vars(args)), args.world_size, args.seconds, command_age(args))
    if rank_and_world_size(args.launcher)[0] == 0:
        print(json.dumps(report, indent=2) if args.json else format_report(report))
    leave_process_group()

"""``mmet train``."""

from __future__ import annotations

import argparse
import signal
import sys
import time

import psutil

from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config_arguments(parser)
    options.add_input_arguments(parser)
    add_run_arguments(parser)
    parser.add_argument(
        '--hours',
        type=float,
        metavar='H',
        help='time this machine, and train for as many epochs as fit into H hours; replaces --epochs',
    )
    parser.add_argument('--lr', type=float, help="the peak learning rate; the schedule's minimum is scaled with it")
    parser.add_argument(
        '--balance',
        action='store_true',
        default=None,
        help='make rare classes count as much as common ones, and keep the checkpoint with the best mean recall',
    )
    parser.add_argument(
        '--seed', type=int, metavar='N', help='the random seed; it does not affect which images --val-split holds out'
    )
    parser.add_argument(
        '--pretrained',
        metavar='WEIGHTS',
        help='load these weights into the backbone, and train a new classification head: a Hugging Face model such '
        "as timm/resnet50.a1_in1k, its folder, a file, a URL, or an earlier run's work directory",
    )
    parser.add_argument(
        '--extend',
        type=float,
        metavar='EPOCHS',
        help='train a finished run for this many more epochs, at the final image size',
    )
    parser.add_argument(
        '--resume',
        nargs='?',
        const='auto',
        metavar='FILE',
        help='continue an interrupted run from the checkpoint FILE, or from the newest undamaged checkpoint in the '
        'work directory',
    )
    parser.add_argument('--verbose', action='store_true', help='print the whole log')
    options.add_launch_arguments(parser)
    parser.add_argument(
        '--auto-scale-lr',
        action='store_true',
        default=None,
        help='scale the learning rate with the number of images in an optimizer step',
    )
    parser.add_argument(
        '--no-persistent-workers',
        action='store_true',
        help="restart the data loader's workers each epoch; only for mmengine's own training loops",
    )


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that decide how long a run takes, which ``mmet bench`` has too."""
    options.add_epochs_argument(parser)
    parser.add_argument(
        '--batch-size',
        type=lambda text: int(text) if text.isdecimal() else text,
        metavar='N|auto',
        help='the batch size on each device; auto takes the largest that fits in memory, and uses gradient '
        'accumulation to keep the number of images in an optimizer step',
    )
    parser.add_argument(
        '--amp',
        action=argparse.BooleanOptionalAction,
        help='train in mixed precision; --no-amp turns it off, also for a run that you resume',
    )
    parser.add_argument(
        '--compile',
        action=argparse.BooleanOptionalAction,
        help='compile the model with torch.compile, once for each image size; `mmet bench --compile` shows whether '
        'that saves time',
    )
    parser.add_argument(
        '--optimizer',
        choices=['muon'],
        help='train the hidden weight matrices with Muon and the other parameters with AdamW; without --lr, mmet '
        'chooses the learning rate and prints it',
    )
    parser.add_argument('--no-validate', action='store_true', default=None, help='do not validate during training')


def run(args: argparse.Namespace) -> int:
    from mmet.api.training import run_training
    from mmet.engine.config.flags import Flags
    from mmet.engine.launch.runner import leave_process_group

    try:
        run_training(Flags.among(vars(args)), command_age(args))
    except KeyboardInterrupt:
        print('\nInterrupted. The same command with --resume goes on from the last checkpoint.', file=sys.stderr)
        return 128 + signal.SIGINT
    leave_process_group()
    return 0


def command_age(args: argparse.Namespace) -> float:
    """The seconds since this process started, imports and all, if it was started for this command."""
    return max(time.time() - psutil.Process().create_time(), 0) if args.config in sys.argv else 0.0

"""Flags that several commands share."""

from __future__ import annotations

import argparse
from typing import Any

from mmengine.config import Config, DictAction

from mmet.api.launching import prepare_launch
from mmet.curriculum import PRESET_NAMES
from mmet.engine.config.flags import Flags
from mmet.engine.config.reading import load_config


def add_config_arguments(parser: argparse.ArgumentParser, curriculum: bool = True) -> None:
    """Add CONFIG and the flags that change it. `read_config` applies them."""
    parser.add_argument('config', help='a config file, or a shipped one by its path under configs/')
    add_data_arguments(parser)
    if curriculum:
        parser.add_argument('--curriculum', choices=PRESET_NAMES, help='give a stock config this curriculum')
    parser.add_argument('--fast', action='store_true', help="crop straight to the stage's size, and augment there")
    parser.add_argument(
        '--cfg-options',
        nargs='+',
        action=_Options,
        metavar='KEY=VALUE',
        help='change entries of the config, as in train_cfg.max_epochs=100 or key="[a,b]"',
    )


def add_data_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say where the data is."""
    parser.add_argument('--data-root', metavar='DIR', help='where the data is: a folder, or a pack')
    parser.add_argument('--val-split', type=float, metavar='SHARE', help='validate on this share of each class')


def add_launch_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of a command that builds a Runner. `apply_launch_arguments` applies them."""
    parser.add_argument('--work-dir', metavar='DIR', help='default: work_dirs/<config folder>/<config name>')
    parser.add_argument('--no-pin-memory', action='store_true', help='do not pin the batches in memory')
    parser.add_argument('--launcher', choices=['none', 'pytorch', 'slurm', 'mpi'], default='none')
    parser.add_argument('--local_rank', '--local-rank', type=int, default=0, help=argparse.SUPPRESS)


def read_config(args: argparse.Namespace) -> Config:
    """Load the config that the flags of `add_config_arguments` describe."""
    given = vars(args)
    return load_config(
        args.config,
        args.cfg_options,
        args.data_root,
        given.get('curriculum'),
        fast=given.get('fast', False),
        val_split=given.get('val_split'),
    )


def apply_launch_arguments(cfg: Config, args: argparse.Namespace) -> None:
    """Set the launcher, the work directory and MMPretrain's defaults for the loaders."""
    keys = ('work_dir', 'curriculum', 'launcher', 'local_rank', 'no_pin_memory')
    prepare_launch(cfg, Flags(args.config, **{key: getattr(args, key) for key in keys if hasattr(args, key)}))


class _Options(DictAction):
    """mmengine's KEY=VALUE parser, but a repeated flag adds to the first, and a bad item is named."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: Any = None,
    ) -> None:
        earlier = getattr(namespace, self.dest) or {}
        for item in values:
            if '=' not in item:
                parser.error(f'--cfg-options takes KEY=VALUE with no spaces, not {item!r}')
        super().__call__(parser, namespace, values, option_string)
        setattr(namespace, self.dest, {**earlier, **getattr(namespace, self.dest)})

"""Flags that several commands share."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from mmet.core.curriculum import PRESET_NAMES

if TYPE_CHECKING:
    from mmengine.config import Config


def add_config_arguments(parser: argparse.ArgumentParser, curriculum: bool = True) -> None:
    """Add CONFIG and the flags that change it. `read_config` applies them."""
    parser.add_argument('config', help='a config file, or a config that comes with mmet, such as custom/pretrained.py')
    add_data_arguments(parser)
    if curriculum:
        parser.add_argument(
            '--curriculum',
            choices=PRESET_NAMES,
            help="train with this schedule of image sizes and augmentation, in place of the config's own",
        )
    parser.add_argument(
        '--fast',
        action='store_true',
        default=None,
        help='speed up the data loader: crop each image straight to the current training size, and augment it at '
        'that size',
    )
    parser.add_argument(
        '--cfg-options',
        nargs='+',
        action=_Options,
        metavar='KEY=VALUE',
        help='change entries of the config, as in train_cfg.max_epochs=100 or key="[a,b]"',
    )


def add_data_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say where the data is."""
    parser.add_argument(
        '--data-root', metavar='DIR', help='the folder of the dataset, or a pack that `mmet pack` made of it'
    )
    parser.add_argument(
        '--val-split', type=float, metavar='SHARE', help='hold out this share of each class for validation, such as 0.2'
    )


def add_input_arguments(parser: argparse.ArgumentParser, size: bool = True) -> None:
    """Add the flags that say what the model is shown."""
    parser.add_argument(
        '--label-column',
        metavar='NAME',
        help='the column of a label table that holds the class; "folders" ignores tables and uses the class folders',
    )
    parser.add_argument(
        '--group-column',
        metavar='NAME',
        help='the column of a table that names the patient, lesion or video; --val-split puts all images of one in '
        'training, or all in validation',
    )
    parser.add_argument(
        '--multi-label',
        action='store_true',
        default=None,
        help='train a multi-label model, from a table with several labels in a cell or a column for each label',
    )
    if size:
        parser.add_argument(
            '--size',
            type=int,
            metavar='N',
            help='the final image size for training and testing: the short side, in pixels',
        )


def add_epochs_argument(parser: argparse.ArgumentParser) -> None:
    """Add the budget."""
    parser.add_argument(
        '--epochs',
        type=float,
        metavar='E',
        help='the length of the run, to which the learning rate schedule is stretched; with the et++ curriculum, '
        'an epoch is the compute of one pass over the data at the final size; with custom/pretrained.py, 0 '
        'fits only the linear probe',
    )


def add_launch_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of a command that builds a Runner. `apply_launch_arguments` applies them."""
    parser.add_argument(
        '--work-dir',
        metavar='DIR',
        help='the folder for checkpoints and logs (default: work_dirs/FOLDER/NAME for the config FOLDER/NAME.py)',
    )
    parser.add_argument('--no-pin-memory', action='store_true', help="turn off the data loaders' pin_memory")
    parser.add_argument(
        '--launcher',
        choices=['none', 'pytorch', 'slurm', 'mpi'],
        default='none',
        help='what started the processes of a distributed run; pytorch means torchrun',
    )
    parser.add_argument('--local_rank', '--local-rank', type=int, default=0, help=argparse.SUPPRESS)


def read_config(args: argparse.Namespace) -> Config:
    """Load the config that the flags of `add_config_arguments` describe."""
    from mmet.engine.config.reading import load_config

    given: Any = {
        key: getattr(args, key, None) for key in ('cfg_options', 'data_root', 'curriculum', 'fast', 'val_split')
    }
    return load_config(args.config, **given)


def apply_launch_arguments(cfg: Config, args: argparse.Namespace) -> None:
    """Set the launcher, the work directory and MMPretrain's defaults for the loaders."""
    from mmet.engine.config.flags import Flags
    from mmet.engine.config.prepare import work_dir_of
    from mmet.engine.config.runtime import set_launch

    flags = Flags.among(vars(args))
    list(set_launch(cfg, flags, work_dir_of(cfg, flags)))


class _Options(argparse.Action):
    """mmengine's KEY=VALUE parser, but a repeated flag adds to the first, and a bad item is named."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: Any = None,
    ) -> None:
        from mmengine.config import DictAction

        earlier = getattr(namespace, self.dest) or {}
        for item in values:
            if '=' not in item:
                parser.error(f'--cfg-options takes KEY=VALUE with no spaces, not {item!r}')
        DictAction(self.option_strings, self.dest)(parser, namespace, values, option_string)
        setattr(namespace, self.dest, {**earlier, **getattr(namespace, self.dest)})

"""Finding and loading a config, with the changes that the command line asks for."""

from __future__ import annotations

import copy
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mmengine.config import Config

from mmet.compat.config_text import honouring_byte_order_marks
from mmet.compat.configs import configs_dir
from mmet.engine.checks import explaining_mistakes
from mmet.errors import MmetError, SetupError

from .adapt import add_curriculum
from .adapt.fast import use_fast_path
from .cfg_options import apply_options, flatten, misspelt_settings
from .channels import fit_channels
from .data_root import resolve_num_classes, use_data_root
from .pure_python import name_types


def find_config(name: str | os.PathLike) -> Path:
    """The file that ``name`` means: a path, a shipped config's path under ``configs/``, or ``package::path``."""
    text = os.fspath(name)
    path = Path(text).expanduser()
    if path.is_file():
        return path
    if '::' in text:
        try:
            path = Path(Config._get_cfg_path(text, '')[0])
        except MmetError:
            raise
        except Exception as error:  # mmengine has an error of another kind for each way to get it wrong.
            raise SetupError(f'There is no config {text}: {error}') from error
    elif not path.is_absolute():
        path = configs_dir().joinpath(*path.parts[path.parts[:1] == ('configs',) :])
    if not path.is_file():
        raise SetupError(f'There is no config {text}, neither as a file nor among those in {configs_dir()}.')
    return path


def load_config(
    path: str | os.PathLike,
    cfg_options: Mapping[str, Any] | None = None,
    data_root: str | os.PathLike | None = None,
    curriculum: str | None = None,
    *,
    fast: bool = False,
    val_split: float | None = None,
) -> Config:
    """Read a config and apply ``--cfg-options``, ``--data-root``, ``--val-split``, ``--curriculum`` and ``--fast``."""
    cfg = _read(find_config(path))
    with explaining_mistakes(cfg):
        name_types(cfg)
        options = flatten(cfg_options or {}, 'train_cfg')
        # The schedulers were written for the file's own epochs, so --curriculum has to see those first.
        held_back = [key for key in options if curriculum is not None and _is_for_the_new_loop(key)]
        loop_options = {key: options.pop(key) for key in held_back}
        _report('Warning', [*apply_options(cfg, options), *misspelt_settings(cfg)])
        if data_root is not None or val_split is not None:
            flags = ['--data-root'] * (data_root is not None) + ['--val-split'] * (val_split is not None)
            _report(f'{" and ".join(flags)} changed', use_data_root(cfg, data_root, val_split))
        if curriculum is not None:
            changes = add_curriculum(cfg, curriculum, _loop_arguments(cfg, loop_options))
            _report(f'--curriculum {curriculum} changed', changes)
        if fast:
            _report('--fast changed', use_fast_path(cfg))
        _report('For the one-channel model', fit_channels(cfg))
        _report('For the number of classes', resolve_num_classes(cfg))
    return cfg


def default_work_dir(path: str | os.PathLike, curriculum: str | None = None) -> str:
    """``work_dirs/FOLDER/NAME``, so that configs of one name in several folders do not share it."""
    file = find_config(path).resolve()
    shipped = configs_dir().resolve()
    folder = file.parent.relative_to(shipped) if file.is_relative_to(shipped) else file.parent.name
    return str(Path('work_dirs', folder, f'{file.stem}_{curriculum}' if curriculum else file.stem))


def _is_for_the_new_loop(key: str) -> bool:
    root, *rest = key.split('.')
    return root == 'train_cfg' and bool(rest) and rest[0] not in ('type', 'by_epoch', 'max_iters', '_delete_')


def _loop_arguments(cfg: Config, options: Mapping[str, Any]) -> dict[str, Any]:
    """The whole new value of each argument of the loop that ``options`` reach into."""
    changed = Config(dict(train_cfg=copy.deepcopy(cfg.get('train_cfg'))))
    apply_options(changed, options)
    return {name: changed.train_cfg[name] for name in (key.split('.')[1] for key in options)}


def _report(title: str, lines: Sequence[str]) -> None:
    if lines and int(os.environ.get('RANK', os.environ.get('SLURM_PROCID', 0))) == 0:
        print(f'{title}:', *lines, sep='\n  - ', file=sys.stderr)


def _read(path: Path) -> Config:
    try:
        with honouring_byte_order_marks():
            return Config.fromfile(str(path))
    except ImportError as error:  # mmengine wraps what a module of custom_imports raises.
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, MmetError):
            cause = cause.__cause__ or cause.__context__
        raise SetupError(
            str(cause) if cause else f'Cannot read the config {path}: {error.__cause__ or error}'
        ) from error
    except MmetError:
        raise
    except Exception as error:  # A config is a program, and can raise anything.
        raise SetupError(f'Cannot read the config {path}: {type(error).__name__}: {error}') from error

"""Finding and loading a config, with the changes that the command line asks for."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mmengine.config import Config

from mmet.compat.config_text import honouring_byte_order_marks
from mmet.compat.configs import configs_dir
from mmet.errors import MmetError, SetupError

from .adapt import add_curriculum
from .adapt.fast import use_fast_path
from .data_root import resolve_num_classes, use_data_root


def find_config(name: str | os.PathLike) -> Path:
    """The file that ``name`` means: a path, a shipped config's path under ``configs/``, or ``package::path``."""
    text = os.fspath(name)
    path = Path(text).expanduser()
    if path.is_file():
        return path
    if '::' in text:
        path = Path(Config._get_cfg_path(text, '')[0])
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
    options = dict(cfg_options or {})
    # The schedulers were written for the file's own epochs, so --curriculum has to see those first.
    held_back = [key for key in options if curriculum is not None and key.startswith('train_cfg.')]
    loop_options = {key.removeprefix('train_cfg.'): options.pop(key) for key in held_back}
    cfg.merge_from_dict(options)
    if data_root is not None:
        use_data_root(cfg, data_root, val_split)
    elif val_split is not None:
        raise SetupError('--val-split needs --data-root DIR.')
    if curriculum is not None:
        changes = add_curriculum(cfg, curriculum, loop_options)
        if int(os.environ.get('RANK', os.environ.get('SLURM_PROCID', 0))) == 0:
            print(f'--curriculum {curriculum} changed:', *changes, sep='\n  - ', file=sys.stderr)
    if fast:
        use_fast_path(cfg)
    resolve_num_classes(cfg)
    return cfg


def default_work_dir(path: str | os.PathLike, curriculum: str | None = None) -> str:
    """``work_dirs/FOLDER/NAME``, so that configs of one name in several folders do not share it."""
    file = find_config(path).resolve()
    shipped = configs_dir().resolve()
    folder = file.parent.relative_to(shipped) if file.is_relative_to(shipped) else file.parent.name
    return str(Path('work_dirs', folder, f'{file.stem}_{curriculum}' if curriculum else file.stem))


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
    except (SyntaxError, NameError, UnicodeError, OSError, KeyError, TypeError) as error:
        raise SetupError(f'Cannot read the config {path}: {type(error).__name__}: {error}') from error

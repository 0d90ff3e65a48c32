"""Inheriting from shipped configs as ``_base_ = 'mmet::et++/swin_t.py'``."""

from __future__ import annotations

import difflib
from pathlib import Path

from mmengine.config import Config

from mmet.errors import SetupError

PREFIX = 'mmet::'


def configs_dir() -> Path:
    """Return the folder of the shipped configs: in the package once installed, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / 'configs' if (package / 'configs').is_dir() else package.parent / 'configs'


def shipped_config(name: str) -> Path:
    """Return the file of a shipped config, given its path under ``configs/``."""
    root = configs_dir()
    if (root / name).is_file():
        return root / name
    close = difflib.get_close_matches(name, [path.relative_to(root).as_posix() for path in root.rglob('*.py')])
    hint = f'Did you mean {" or ".join(close)}?' if close else f'They are in {root}.'
    raise SetupError(f'{PREFIX}{name} is not a shipped config. {hint}')


def enable_config_prefix() -> None:
    """Teach mmengine the prefix ``mmet::``.

    mmengine knows only its own list of packages, and its pattern for their paths rejects ``++``. Remove
    when a package can register a folder of configs with it.
    """
    stock = Config._get_cfg_path

    def get_cfg_path(cfg_path: str, filename: str) -> tuple[str, str | None]:
        if cfg_path.startswith(PREFIX):
            # No scope: our classes are in the registries of the toolbox that each config names.
            return str(shipped_config(cfg_path[len(PREFIX) :])), None
        return stock(cfg_path, filename)

    Config._get_cfg_path = staticmethod(get_cfg_path)

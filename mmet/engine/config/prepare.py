"""From the flags of a command to the config that it runs: read, decide how to start, and make the passes."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from mmengine.config import Config

from mmet.engine.checkpoints.run_dir import RunDir
from mmet.engine.checks import explaining_mistakes

from .flags import Flags
from .passes import FitHours, Purpose, apply_passes, show_changes
from .reading import default_work_dir, read_config_file
from .start import Start, decide


def prepare(flags: Flags, purpose: Purpose, fit_hours: FitHours | None = None, **known: Any) -> tuple[Config, Start]:
    """Return the config, ready for `build_runner`, and how its run starts. Nothing is written.

    A command that does not train has nothing to decide, and gives what it knows of its `Start` in ``known``.
    """
    flags.check_conflicts()
    cfg = read_config_file(flags.config)
    root = RunDir(work_dir_of(cfg, flags))
    with explaining_mistakes(cfg):
        start = decide(flags, cfg, root) if purpose == 'train' else Start(flags, root, **known)
    show_changes(apply_passes(cfg, start, purpose, fit_hours), flags)
    return cfg, start


def work_dir_of(cfg: Config, flags: Flags) -> Path:
    """That of the flag, of the config, or else ``work_dirs/FOLDER/NAME``."""
    chosen = flags.work_dir or flags.options.get('work_dir') or cfg.get('work_dir')
    return Path(chosen or default_work_dir(flags.config or cfg.filename, flags.curriculum)).expanduser()

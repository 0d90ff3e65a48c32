"""``--pretrained``: starting a run from the backbone of a checkpoint."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from mmengine.config import Config

from mmet.config_tree import require_import, type_name
from mmet.engine.checkpoints.best import resolve_checkpoint
from mmet.engine.checkpoints.files import has_checkpoint
from mmet.errors import CheckpointError, SetupError
from mmet.weights.reading import read_outline

_HOOK = 'PretrainedBackboneHook'
_LOADERS = ('Pretrained', 'PretrainedInit', 'PretrainedBackbone')


def use_pretrained(cfg: Config, checkpoint: str | os.PathLike) -> None:
    """Make ``cfg`` start from the backbone in a checkpoint or a work directory, with a new head.

    That takes the place of any weights that the config names. A run that resumes does not need the file.
    """
    model = cfg.get('model') or {}
    if not (isinstance(model.get('backbone'), dict) or type_name(model) == 'TimmClassifier'):
        raise SetupError(
            "--pretrained needs a model with a backbone. To load a whole model, set the config's load_from."
        )
    try:
        checkpoint = resolve_checkpoint(checkpoint).absolute()
        read_outline(checkpoint)
    except CheckpointError:
        if not (cfg.get('resume') or (cfg.get('work_dir') and has_checkpoint(Path(cfg.work_dir)))):
            raise
    for part in (model, model.get('backbone') or {}):
        _forget_weights(part)
    if not cfg.get('resume'):
        cfg.load_from = None
    others = [hook for hook in cfg.get('custom_hooks') or () if type_name(hook) != _HOOK]
    cfg.custom_hooks = [*others, dict(type=_HOOK, checkpoint=os.fspath(checkpoint))]
    require_import(cfg)


def _forget_weights(part: dict[str, Any]) -> None:
    if part.get('pretrained'):
        del part['pretrained']
    part.pop('checkpoint_path', None)
    entries = part.get('init_cfg') or []
    entries = entries if isinstance(entries, (list, tuple)) else [entries]
    kept = [entry for entry in entries if type_name(entry) not in _LOADERS]
    if len(kept) < len(entries):
        part['init_cfg'] = kept or None

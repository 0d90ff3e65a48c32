"""What the flags change in a config that solves its head."""

from __future__ import annotations

from typing import Any

from mmengine.config import Config

from mmet.config_tree import find_parts, type_name
from mmet.errors import SetupError

HOOK = 'SolveHeadHook'


def head_solving(cfg: Config) -> dict[str, Any] | None:
    """The config of the `SolveHeadHook`; None if there is none."""
    return next(iter(find_parts(cfg.get('custom_hooks'), HOOK)), None)


def only_head(cfg: Config) -> None:
    """End the run once the head is solved."""
    hook = head_solving(cfg)
    if hook is None:
        raise SetupError(
            f'--epochs 0 trains the head alone, and this config has no {HOOK} to do that. Give more epochs, or use '
            'custom/pretrained.py.'
        )
    hook['fine_tune'] = False


def drop_head_solving(cfg: Config) -> None:
    """Keep the head that the run starts with."""
    if head_solving(cfg) is not None:
        cfg.custom_hooks = [hook for hook in cfg.custom_hooks if type_name(hook) != HOOK]

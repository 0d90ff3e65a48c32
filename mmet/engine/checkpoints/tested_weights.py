"""Loading the weights to evaluate."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from mmengine.hooks import EMAHook
from mmengine.model import BaseTTAModel
from mmengine.runner import Runner

from mmet.engine.model_parts import unwrap
from mmet.weights.loading import load_whole
from mmet.weights.reading import entry_at, read_checkpoint

from .best import is_final_size, resolve_checkpoint


def load_for_test(runner: Runner, path: str | os.PathLike, ema: bool = True) -> None:
    """Put the weights of a checkpoint or a work directory into the runner's model: all of them, or stop.

    They are the EMA ones where there are any, unless ``ema`` is False.
    """
    path = resolve_checkpoint(path, ema)
    checkpoint = read_checkpoint(path)
    model = unwrap(runner.model)
    weights = load_whole(model.module if isinstance(model, BaseTTAModel) else model, checkpoint, path, ema)
    runner.hooks[:] = [hook for hook in runner.hooks if not isinstance(hook, EMAHook)]  # It would swap them out.
    runner._has_loaded = True
    runner.logger.info(f'Testing the {weights.kind} of {path}.')
    if warning := size_warning(checkpoint):
        runner.logger.warning(warning)


def size_warning(checkpoint: Mapping[str, Any]) -> str | None:
    """What to say of a checkpoint from before the final size."""
    if is_final_size(checkpoint.get('meta')):
        return None
    size, final = (entry_at(checkpoint, 'meta', 'mmet', key) for key in ('size', 'final_size'))
    return f'It was saved in the stage of size {size}, before the final size of {final}.'

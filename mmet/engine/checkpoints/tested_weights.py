"""Loading the weights to evaluate."""

from __future__ import annotations

import os
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

from mmengine.hooks import EMAHook
from mmengine.model import BaseTTAModel
from torch import nn

from mmet.engine.model_parts import unwrap
from mmet.errors import CheckpointError
from mmet.weights.reading import Weights, entry_at, find_weights, read_checkpoint

from .best import is_final_size, resolve_checkpoint

_ADVICE = "Check the config and its class count; the authors' checkpoints need `mmet convert` first."


def load_for_test(runner: Any, path: str | os.PathLike, ema: bool = True) -> None:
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


def load_whole(model: nn.Module, checkpoint: Mapping[str, Any], path: str | os.PathLike, ema: bool) -> Weights:
    """Load every tensor of ``model`` from the checkpoint that was read from ``path``, with none left over."""
    weights = find_weights(checkpoint, path, ema)
    state: Any = OrderedDict(weights.state)
    state._metadata = getattr(checkpoint.get('state_dict'), '_metadata', None)  # The versions of the modules.
    try:
        missing, unexpected = model.load_state_dict(state, strict=False)
    except RuntimeError as error:
        raise CheckpointError(
            f'{path} does not fit this model: {str(error).splitlines()[1].strip()} {_ADVICE}'
        ) from None
    if missing:
        raise CheckpointError(f"{path} lacks {len(missing)} of the model's tensors, such as {missing[0]}. {_ADVICE}")
    if unexpected:
        raise CheckpointError(
            f'{path} has {len(unexpected)} tensors that the model lacks, such as {unexpected[0]}. {_ADVICE}'
        )
    return weights


def size_warning(checkpoint: Mapping[str, Any]) -> str | None:
    """What to say of a checkpoint from before the final size."""
    if is_final_size(checkpoint.get('meta')):
        return None
    size, final = (entry_at(checkpoint, 'meta', 'mmet', key) for key in ('size', 'final_size'))
    return f'It was saved in the stage of size {size}, before the final size of {final}.'

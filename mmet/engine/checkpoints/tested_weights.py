"""Loading the weights to evaluate."""

from __future__ import annotations

import os
from typing import Any

from mmengine.hooks import EMAHook
from mmengine.model import BaseTTAModel

from mmet.engine.model_parts import unwrap
from mmet.errors import CheckpointError
from mmet.weights import find_weights, read_checkpoint


def load_for_test(runner: Any, path: str | os.PathLike) -> None:
    """Put a checkpoint's weights, the EMA ones if it has any, into the runner's model: all of them, or stop."""
    checkpoint = read_checkpoint(path)
    weights = find_weights(checkpoint, path)
    model = unwrap(runner.model)
    model = model.module if isinstance(model, BaseTTAModel) else model
    advice = "Check the config and its class count; the authors' checkpoints need `mmet convert` first."
    state = (
        checkpoint['state_dict'] if weights.state.keys() == checkpoint.get('state_dict', {}).keys() else weights.state
    )
    try:
        missing, unexpected = model.load_state_dict(state, strict=False)
    except RuntimeError as error:
        raise CheckpointError(
            f'{path} does not fit this model: {str(error).splitlines()[1].strip()} {advice}'
        ) from None
    if missing:
        raise CheckpointError(f"{path} lacks {len(missing)} of the model's tensors, such as {missing[0]}. {advice}")
    if unexpected:
        raise CheckpointError(
            f'{path} has {len(unexpected)} tensors that the model lacks, such as {unexpected[0]}. {advice}'
        )
    runner.hooks[:] = [hook for hook in runner.hooks if not isinstance(hook, EMAHook)]  # It would swap them out.
    runner._has_loaded = True
    runner.logger.info(f'Testing the {weights.kind} of {path}.')
    saved = checkpoint.get('meta', {}).get('mmet', {})
    if saved.get('size') != saved.get('final_size'):
        runner.logger.warning(
            f'It was saved in the stage of size {saved["size"]}, before the final size of {saved["final_size"]}.'
        )

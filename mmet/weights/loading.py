"""Loading all of a model's tensors, with none left over, or stopping."""

from __future__ import annotations

import os
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

from torch import nn

from mmet.errors import CheckpointError

from .fitting import DERIVED
from .reading import Weights, find_weights

_ADVICE = 'Check the config and its class count.'


def load_whole(
    model: nn.Module, checkpoint: Mapping[str, Any], source: str | os.PathLike, ema: bool = True, advice: str = _ADVICE
) -> Weights:
    """Load ``model`` from the checkpoint, or the bare state, that was read from ``source``. ``advice`` ends errors."""
    weights = find_weights(checkpoint, source, ema)
    state: Any = OrderedDict(weights.state)
    state._metadata = getattr(checkpoint.get('state_dict'), '_metadata', None)  # The versions of the modules.
    try:
        unmatched = model.load_state_dict(state, strict=False)
    except RuntimeError as error:
        fault = str(error).splitlines()[1].strip()
    else:
        missing, extra = ([key for key in keys if not DERIVED.search(key)] for keys in unmatched)
        if not (missing or extra):
            return weights
        fault = (
            f"it lacks {len(missing)} of the model's tensors, such as {missing[0]}."
            if missing
            else f'it has {len(extra)} tensors that the model lacks, such as {extra[0]}.'
        )
    raise CheckpointError(f'{source} does not fit this model: {fault} {advice}')


def check_some_fit(model: nn.Module, checkpoint: Mapping[str, Any], source: str | os.PathLike) -> None:
    """Refuse a ``load_from`` of which mmengine, which passes over what does not fit, would load nothing."""
    state, own = checkpoint.get('state_dict', checkpoint), model.state_dict()
    shapes = {str(key).removeprefix('module.'): getattr(value, 'shape', None) for key, value in state.items()}
    names = [key for key, tensor in own.items() if getattr(tensor, 'ndim', 0)]
    if names and not any(shapes.get(key) == own[key].shape for key in names):
        raise CheckpointError(
            f"load_from={source} matches none of the model's tensors, so the run would start from scratch. It has "
            f"{next(iter(shapes), 'nothing')}, and the model {names[0]}. For a backbone's weights, or another "
            "library's, use --pretrained."
        )

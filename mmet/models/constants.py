"""A cache for tensors that depend only on shapes: masks, indices and resampling weights."""

from __future__ import annotations

from collections.abc import Hashable
from functools import lru_cache
from typing import Any, Callable, TypeVar

import torch
from torch import Tensor

from mmet.compat.tracing import is_tracing

T = TypeVar('T')


def constant(build: Callable[..., T], *key: Hashable, like: Tensor) -> T:
    """Return ``build(*key, like.device)``, from the cache if it was built lately.

    The cache belongs to no module, so EMA copies, DDP broadcasts, ``state_dict`` and ``Module.to`` never
    see it. A graph that is being traced builds its own constants.

    Args:
        build: A pure function. Callers must not change what it returns.
        key: Its arguments before the device.
        like: The tensor that the result will be used with.
    """
    if is_tracing(like):
        return build(*key, like.device)
    return _cached(build, *key, like.device)


# One input shape takes about ten entries. Detection meets hundreds of shapes, hence the bound.
@lru_cache(maxsize=64)
def _cached(build: Callable[..., Any], *key: Hashable) -> Any:
    # A tensor made in inference mode could not be saved for a later backward pass.
    with torch.inference_mode(False):
        return build(*key)

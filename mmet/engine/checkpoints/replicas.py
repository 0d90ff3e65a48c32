"""Keeping all ranks in agreement with the first, which saves: on their decisions, their weights and their buffers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from mmengine.dist import all_gather, broadcast, broadcast_object_list, is_main_process
from mmengine.hooks import EMAHook
from mmengine.model import is_model_wrapper
from mmengine.runner import Runner

from mmet.engine.model_parts import unwrap
from mmet.errors import DivergedError, MmetError

# As a share of a tensor's norm. It allows for nodes whose kernels round differently.
_TOLERANCE = 1e-5
T = TypeVar('T')


def from_first_rank(action: Callable[[], T]) -> T:
    """Do ``action`` on the first rank alone, and give all ranks its result, or its `MmetError`."""
    outcome: list[Any] = [None]
    try:
        outcome[0] = action() if is_main_process() else None
    except MmetError as error:
        outcome[0] = error
    broadcast_object_list(outcome)
    if isinstance(outcome[0], MmetError):
        raise outcome[0]
    return outcome[0]


@torch.no_grad()
def check_same_weights(runner: Runner) -> None:
    """Stop, on all ranks, if they have trained separate models."""
    trained = {name: weight for name, weight in unwrap(runner.model).named_parameters() if weight.requires_grad}
    if runner.world_size == 1 or not is_model_wrapper(runner.model) or not trained:
        return
    own = torch.stack([torch.stack([(w := weight.double()).sum(), w.norm()]) for weight in trained.values()])
    checksums = torch.stack(all_gather(own)).cpu()
    differ = ((checksums - checksums[0]).abs() > _TOLERANCE * checksums[0, :, 1:]).any(2).nonzero()
    if len(differ):
        rank, place = differ[0].tolist()
        raise DivergedError(
            f'The ranks train separate models: by step {runner.iter}, {list(trained)[place]} differs between ranks 0 '
            f'and {rank}. The checkpoints written so far are untouched. Look for a hook that changes weights on one '
            'rank, for weights that were frozen when DDP wrapped the model, and at model_wrapper_cfg.'
        )


@torch.no_grad()
def align_buffers(runner: Runner) -> None:
    """Give all ranks the first one's buffers, such as batch-norm statistics. Call it on all ranks.

    An EMA that does not average the buffers is scored with the model's, but saved with its own copies, which date
    from the last step. They are brought up to date, for hooks such as PreciseBNHook.
    """
    averages = [hook.ema_model for hook in runner.hooks if isinstance(hook, EMAHook) and hasattr(hook, 'ema_model')]
    own = _saved_buffers(unwrap(runner.model))
    for buffer in own.values():
        broadcast(buffer)
    for average in averages:
        for name, buffer in _saved_buffers(average.module).items():
            if average.update_buffers:
                broadcast(buffer)
            elif name in own:
                buffer.copy_(own[name])


def _saved_buffers(model: torch.nn.Module) -> dict[str, torch.Tensor]:
    saved = model.state_dict()
    return {name: buffer for name, buffer in model.named_buffers() if name in saved}

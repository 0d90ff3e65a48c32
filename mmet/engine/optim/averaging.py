"""Updating one of mmengine's averaged models in a few multi-tensor operators."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from mmengine.model import ExponentialMovingAverage, MomentumAnnealingEMA, StochasticWeightAverage
from torch import Tensor, nn

# The weight of the trained model in an update that follows `steps` earlier ones.
_WEIGHTS: dict[type, Callable[[Any, int], float]] = {
    ExponentialMovingAverage: lambda ema, steps: ema.momentum,
    MomentumAnnealingEMA: lambda ema, steps: max(ema.momentum, ema.gamma / (ema.gamma + steps)),
    StochasticWeightAverage: lambda ema, steps: 1 / (steps // ema.interval + 1),
}

# Where a module keeps a tensor. It is looked up each time, since a forward pass may replace a buffer.
_Slot = tuple[dict, str]


class Averager:
    """Keeps ``ema``, an averaged model, up to date with ``model``, as its ``update_parameters`` would."""

    def __init__(self, ema: Any, model: nn.Module) -> None:
        self._ema, self._model = ema, model
        ema.steps = ema.steps.cpu()  # Where reading it waits for nothing.
        ours, theirs = _slots(ema.module), _slots(model)
        self._all = {name: (slot, theirs[name]) for name, slot in ours.items() if name in theirs}
        averaged = [name for name in self._all if name in ema.avg_parameters]
        self._averaged = [self._all[name] for name in averaged if ema.avg_parameters[name].is_floating_point()]
        self._copied = [] if ema.update_buffers else [self._all[name] for name in self._all.keys() - averaged]
        one_device = all(a[0].device == b[0].device for a, b in _batches(self._all.values()))
        self._weight = _WEIGHTS.get(type(ema)) if one_device else None

    def copy(self) -> None:
        """Make the average equal to the model."""
        _copy(self._all.values())

    @torch.no_grad()
    def update(self) -> None:
        """Take the model's current weights into the average."""
        if self._weight is None:
            self._ema.update_parameters(self._model)
            return
        steps = int(self._ema.steps)
        if steps == 0:
            self.copy()
        else:
            if steps % self._ema.interval == 0:
                for averages, weights in _batches(self._averaged):
                    torch._foreach_lerp_(averages, weights, self._weight(self._ema, steps))
            _copy(self._copied)
        self._ema.steps += 1


def _slots(model: nn.Module) -> dict[str, _Slot]:
    """The parameters and buffers by name, a shared one once."""
    slots = {}
    for store, tensors in (('_parameters', model.named_parameters()), ('_buffers', model.named_buffers())):
        for name, _ in tensors:
            path, _, leaf = name.rpartition('.')
            slots[name] = getattr(model.get_submodule(path), store), leaf
    return slots


def _batches(pairs: Iterable[tuple[_Slot, _Slot]]) -> Iterable[tuple[list[Tensor], list[Tensor]]]:
    """The average's tensors and the model's, in lists that one kernel can take."""
    batches: dict[tuple, tuple[list[Tensor], list[Tensor]]] = defaultdict(lambda: ([], []))
    for (ours, our_name), (theirs, their_name) in pairs:
        source = theirs[their_name]
        targets, sources = batches[source.device, source.dtype]
        targets.append(ours[our_name])
        sources.append(source)
    return batches.values()


@torch.no_grad()
def _copy(pairs: Iterable[tuple[_Slot, _Slot]]) -> None:
    for targets, sources in _batches(pairs):
        torch._foreach_copy_(targets, sources)

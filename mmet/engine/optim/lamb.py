"""MMPretrain's LAMB, on all the tensors of a group at once."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from itertools import accumulate
from typing import Any

import torch
from mmpretrain.engine.optimizers import Lamb
from torch import Tensor

from mmet.compat.classes import recast

_ROW = 512


class MultiTensorLamb(Lamb):
    """`Lamb`, with the same arguments and state, in about twenty operators a group.

    It keeps a workspace of the parameters' size, which is no part of its state.
    """

    @classmethod
    def adopt(cls, optimizer: Lamb) -> None:
        """Turn a built `Lamb` into this class."""
        recast(optimizer, cls)
        optimizer.__setstate__({})  # torch adds its step hooks to a class when an instance is set up.

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Clip the gradients to ``max_grad_norm`` together, and update each tensor by its own trust ratio."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        batches: dict[tuple, list[Tensor]] = defaultdict(list)
        for number, group in enumerate(self.param_groups):
            group['step'] = group.get('step', 0) + 1
            for parameter in group['params']:
                if parameter.grad is not None:
                    batches[number, parameter.device, parameter.dtype].append(parameter)
        if not batches:
            return loss

        grads: list[list[Any]] = [[parameter.grad for parameter in batch] for batch in batches.values()]
        device = grads[0][0].device
        norm = torch.cat([_norms(some).to(device) for some in grads]).norm()
        shrink = (self.defaults['max_grad_norm'] / norm).clamp_(max=1).nan_to_num_(1)
        workspaces = self.__dict__.setdefault('_workspaces', {})
        for (key, parameters), some in zip(batches.items(), grads):
            if key not in workspaces or workspaces[key].owners != list(map(id, parameters)):
                workspaces[key] = _Workspace(parameters)
            torch._foreach_mul_(some, shrink.to(some[0]))
            self._update(self.param_groups[key[0]], parameters, some, workspaces[key])
        return loss

    def _update(self, group: dict, parameters: list[Tensor], grads: list[Tensor], work: _Workspace) -> None:
        for parameter in parameters:
            if not self.state[parameter]:
                self.state[parameter] = {key: torch.zeros_like(parameter) for key in ('exp_avg', 'exp_avg_sq')}
        means, squares = ([self.state[p][key] for p in parameters] for key in ('exp_avg', 'exp_avg_sq'))
        beta1, beta2 = group['betas']
        if group['grad_averaging']:
            torch._foreach_lerp_(means, grads, 1 - beta1)
        else:
            torch._foreach_mul_(means, beta1)
            torch._foreach_add_(means, grads)
        torch._foreach_mul_(squares, beta2)
        torch._foreach_addcmul_(squares, grads, grads, value=1 - beta2)

        bias1, bias2 = (1 - beta ** group['step'] if group['bias_correction'] else 1 for beta in (beta1, beta2))
        # The updates are held in this unit, which spares the bias corrections two passes over the tensors.
        updates, unit = work.tensors, math.sqrt(bias2) / bias1
        torch._foreach_copy_(updates, squares)
        work.rows.sqrt_().add_(group['eps'] * math.sqrt(bias2)).reciprocal_()
        torch._foreach_mul_(updates, means)
        if group['weight_decay'] != 0:
            torch._foreach_add_(updates, parameters, alpha=group['weight_decay'] / unit)
        if group['weight_decay'] != 0 or group['always_adapt']:
            weight_norms, update_norms = _norms(parameters), _norms(updates) * unit
            trust = torch.where(torch.minimum(weight_norms, update_norms) > 0, weight_norms / update_norms, 1)
            work.scale(trust.clamp_(max=1) if group['trust_clip'] else trust)
        torch._foreach_add_(parameters, updates, alpha=-group['lr'] * unit)


class _Workspace:
    """A tensor like each of ``parameters``, all in one matrix, where each starts a new row.

    That lets one kernel scale each by a factor of its own. Given a list of factors on a GPU, torch's
    multi-tensor product launches a kernel for each.
    """

    def __init__(self, parameters: list[Tensor]) -> None:
        self.owners = list(map(id, parameters))
        heights = [math.ceil(parameter.numel() / _ROW) for parameter in parameters]
        self.rows = parameters[0].new_zeros(sum(heights), _ROW)
        self.tensors = [
            self.rows.as_strided(p.shape, torch.empty_like(p, device='meta').stride(), first * _ROW)
            for p, first in zip(parameters, accumulate([0, *heights]))
        ]
        owner_of_row = torch.arange(len(heights)).repeat_interleave(torch.tensor(heights))
        self._owner_of_row = owner_of_row.to(self.rows.device, non_blocking=self.rows.is_cuda)

    def scale(self, factors: Tensor) -> None:
        """Multiply each tensor by its entry of ``factors``."""
        self.rows.mul_(factors.index_select(0, self._owner_of_row).unsqueeze(1))


def _norms(tensors: list[Tensor]) -> Tensor:
    return torch.stack(torch._foreach_norm(tensors))

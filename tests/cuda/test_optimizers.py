"""Merged groups and fused or multi-tensor kernels, against the stock optimizers."""

import pytest
import torch
from mmengine.optim import CosineAnnealingLR, LinearLR, LinearMomentum
from mmpretrain.engine.optimizers import LARS, Lamb
from torch.optim import SGD, Adam, AdamW, RMSprop

from mmet.engine.optim.fused import has_fused_kernel
from mmet.engine.optim.lean import LeanOptimizer
from tests.engine.optim.steps import assert_same_state, saved, small_model, take_steps, wrap


@pytest.mark.parametrize('layout', [torch.contiguous_format, torch.channels_last], ids=['contiguous', 'channels_last'])
@pytest.mark.parametrize(
    ('kind', 'arguments', 'fused'),
    [
        (AdamW, {}, True),
        (Adam, dict(amsgrad=True), True),
        (AdamW, dict(fused=False), False),
        (AdamW, dict(foreach=True), False),
        (SGD, {}, True),
        (SGD, dict(momentum=0.9, nesterov=True), True),
        (SGD, dict(momentum=0.9, dampening=0.5), False),
        (RMSprop, dict(momentum=0.9), False),
        (LARS, dict(momentum=0.9), False),
        (Lamb, {}, False),
        (Lamb, dict(always_adapt=True, trust_clip=True, max_grad_norm=5.0), False),
        (Lamb, dict(bias_correction=False, grad_averaging=False, eps=1e-8), False),
    ],
)
def test_weights_and_checkpoints_are_the_stock_optimizers(kind, arguments, fused, layout, device):
    results = []
    for make_lean in (True, False):
        model = small_model().to(device, memory_format=layout)
        optim = wrap(model, kind, **arguments)
        schedulers = [LinearLR(optim, 0.1, end=3), CosineAnnealingLR(optim, 6, eta_min_ratio=0.1, begin=2)]
        if arguments.get('momentum', kind is not SGD):
            schedulers.append(LinearMomentum(optim, 0.8, end=4))
        lean = LeanOptimizer(model, optim, schedulers) if make_lean else None
        take_steps(model, optim, schedulers)
        if lean:
            expected = fused and has_fused_kernel(kind, device)
            assert [bool(group.get('fused')) for group in optim.optimizer.param_groups] == [expected] * 3
        results.append((model.state_dict(), saved(optim, schedulers, lean)))
    torch.testing.assert_close(results[0][0], results[1][0], rtol=1e-5, atol=1e-6)
    assert_same_state(results[0][1], results[1][1])

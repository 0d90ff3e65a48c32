"""A small model stepped with made-up gradients, so that two optimizers get the very same ones."""

import torch
from mmengine.optim import OptimWrapper
from torch import nn
from torch.optim import AdamW


def small_model():
    torch.manual_seed(0)
    # The last weight spans several rows of LAMB's workspace, and the norm's bias starts with a norm of zero.
    return nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.Conv2d(4, 4, 1), nn.Linear(41, 37))


def wrap(model, kind=AdamW, **arguments):
    """A group for each parameter, of three kinds, as a paramwise_cfg makes them."""
    groups = [
        dict(params=[p], param_name=name, weight_decay=0.1 * (p.ndim > 1), lr=0.02 if name == '3.bias' else 0.01)
        for name, p in model.named_parameters()
    ]
    return OptimWrapper(kind(groups, lr=0.01, **arguments))


def take_steps(model, optim, schedulers=(), steps=range(6)):
    for step in steps:
        generator = torch.Generator().manual_seed(step)
        for number, parameter in enumerate(model.parameters()):
            # Large gradients and small ones, always contiguous; one parameter joins late and misses a step.
            grad = torch.randn(parameter.shape, generator=generator) * (0.001 if step % 2 else 1)
            parameter.grad = None if number == 4 and step in (0, 3) else grad.to(parameter.device)
        optim.step()
        for scheduler in schedulers:
            scheduler.step()


def saved(optim, schedulers, lean=None):
    checkpoint = dict(optimizer=optim.state_dict(), param_schedulers=[s.state_dict() for s in schedulers])
    if lean:
        lean.restore_saved(checkpoint)
    return checkpoint


def assert_same_state(ours, stock, atol=1e-6):
    assert ours['optimizer']['param_groups'] == stock['optimizer']['param_groups']
    assert ours['param_schedulers'] == stock['param_schedulers']
    states = ours['optimizer']['state'], stock['optimizer']['state']
    torch.testing.assert_close(*states, rtol=1e-4, atol=atol, check_device=False)  # A fused step count is on the GPU.

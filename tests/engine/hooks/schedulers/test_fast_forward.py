import numpy as np
import pytest
import torch
from mmengine.registry import PARAM_SCHEDULERS

from mmet.engine.hooks.schedulers.fast_forward import take_steps

WARMUP = dict(type='LinearLR', start_factor=1e-3, end=300)
LEAPING = [
    [WARMUP, dict(type='CosineAnnealingLR', eta_min=1e-5, begin=300, end=3000)],
    [WARMUP, dict(type='CosineAnnealingLR', T_max=3000)],
    [dict(type='CosineAnnealingLR', eta_min_ratio=0.02, end=3000)],
    [WARMUP, dict(type='MultiStepLR', milestones=[100, 1000, 1000, 1500.5, 2999])],
    [dict(type='StepLR', step_size=70, gamma=0.9, begin=15), dict(type='ExponentialLR', gamma=0.999)],
    [dict(type='ConstantLR', factor=0.1, end=500), dict(type='PolyLR', power=0.9, eta_min=1e-4, begin=500, end=2900)],
    [dict(type='OneCycleLR', eta_max=0.5, end=2500)],
    [dict(type='LinearParamScheduler', param_name='weight_decay', start_factor=1, end_factor=0, end=2000)],
]
OTHERS = [
    [WARMUP, dict(type='CosineAnnealingLR', eta_min=1e-3, end=3000)],
    [dict(type='CosineAnnealingLR', T_max=700, eta_min=1e-4)],
    [dict(type='CosineAnnealingLR', T_max=2000.5, begin=10.5)],
    [dict(type='CosineRestartLR', periods=[1000, 2000], restart_weights=[1, 0.5], eta_min=0)],
    [dict(type='StepLR', step_size=70.5, gamma=0.9)],
    [WARMUP, dict(type='CosineAnnealingMomentum', eta_min=0.5, end=3000)],
]


def build(configs):
    groups = [dict(params=[torch.zeros(1, requires_grad=True)], lr=lr) for lr in (0.1, 0.003)]
    optimizer = torch.optim.SGD(groups, lr=0.1, momentum=0.9, weight_decay=0.01)
    schedulers = [PARAM_SCHEDULERS.build(dict(config, optimizer=optimizer)) for config in configs]
    optimizer.step()
    return schedulers


def state(schedulers):
    values = [
        group[key] for group in schedulers[0].optimizer.param_groups for key in ('lr', 'momentum', 'weight_decay')
    ]
    return values + [value for s in schedulers for value in (s.last_step, s._global_step, *s.get_last_value())]


@pytest.mark.parametrize('configs', LEAPING + OTHERS)
def test_many_steps_at_once_are_the_stock_steps(configs):
    ours, stock = build(configs), build(configs)
    for count in np.random.default_rng(0).integers(0, 150, 50).tolist():
        take_steps(ours, count)
        for _ in range(count):
            for scheduler in stock:
                scheduler.step()
        assert state(ours) == pytest.approx(state(stock), rel=1e-8, abs=1e-15)


@pytest.mark.parametrize('configs', LEAPING)
def test_they_cost_a_few_steps(configs):
    schedulers, calls = build(configs), []
    step = schedulers[-1].step
    schedulers[-1].step = lambda: calls.append(step())
    for _ in range(30):
        take_steps(schedulers, 100)
    assert 30 <= len(calls) < 45

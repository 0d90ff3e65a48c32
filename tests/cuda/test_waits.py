"""The waits that CUDA itself reports, from the first hook of a step to its last."""

import statistics
import warnings
from collections import defaultdict

import pytest
import torch
from mmengine.hooks import Hook

from mmet.engine.launch.runner import build_runner
from tests.models.tiny import FAMILIES

pytestmark = pytest.mark.cuda


class Begin(Hook):
    priority = 'HIGHEST'

    def __init__(self, caught):
        self.caught = caught

    def before_train_iter(self, runner, batch_idx, data_batch=None):
        self.caught.clear()
        torch.cuda.set_sync_debug_mode('warn')


class End(Hook):
    priority = 'LOWEST'

    def __init__(self, caught):
        self.caught, self.steps = caught, defaultdict(list)

    def after_train_iter(self, runner, batch_idx, data_batch=None, outputs=None):
        torch.cuda.set_sync_debug_mode('default')
        waits = [f'{it.filename}:{it.lineno}' for it in self.caught if 'synchronizing CUDA' in str(it.message)]
        self.steps[runner.train_loop.step.size].append(waits)


class ReadLoss(Hook):
    def after_train_iter(self, runner, batch_idx, data_batch=None, outputs=None):
        outputs['loss'].item()


def ordinary_waits(cfg, *hooks):
    """For each size, the waits of its median step. A size's first step and a step that logs may have more."""
    runner = build_runner(cfg)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always')
        for hook in (Begin(caught), *hooks, end := End(caught)):
            runner.register_hook(hook)
        try:
            runner.train()
        finally:
            torch.cuda.set_sync_debug_mode('default')
    medians = {size: statistics.median_low(map(len, steps)) for size, steps in end.steps.items()}
    return [next(waits for waits in end.steps[size] if len(waits) == count) for size, count in medians.items()]


@pytest.mark.parametrize('name', [*FAMILIES, 'et/deit_t', 'custom/resnet_112px'])
def test_an_ordinary_step_waits_only_where_the_scaler_forces_it(shipped, name):
    cfg = shipped(name)
    forced = cfg.optim_wrapper.optimizer.type == 'Lamb' and cfg.optim_wrapper.type == 'AmpOptimWrapper'
    for waits in ordinary_waits(cfg):
        assert len(waits) == forced and all('grad_scaler.py' in place for place in waits), waits


def test_a_planted_wait_is_seen(shipped):
    for waits in ordinary_waits(shipped('et++/resnet50'), ReadLoss()):
        assert any(place.startswith(__file__) for place in waits)

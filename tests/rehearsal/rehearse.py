"""The real training step of shipped configs on a fake GPU: ``python -m tests.rehearsal.rehearse et++/swin_t ...``.

It prints a line of JSON for each. ``CONFIG:FAULT`` first plants one of `PLANTED` in the model, and ``CONFIG:muon``
is as under ``--optimizer muon``.
"""

import json
import os
import sys
import tempfile
import traceback
from pathlib import Path

import torch
from mmengine.logging import MMLogger
from mmengine.optim import build_optim_wrapper
from mmengine.registry import HOOKS, MODELS, init_default_scope

from benchmarks.step import OperatorCount
from mmet.config_tree import find_parts
from mmet.curriculum import Batching
from mmet.datasets import CurriculumSampler, ReplayBufferDataset
from mmet.datasets.loading.loader import CurriculumLoader
from mmet.engine.config.optimizer import use_optimizer
from mmet.engine.loop.sample_losses import SampleLosses
from mmet.engine.loop.step import train_step
from mmet.engine.optim.averaging import Averager
from mmet.engine.optim.label_smoothing import install_label_smoothing
from mmet.engine.optim.lean import LeanOptimizer
from mmet.engine.planning.settings import build_model, plan_from_config
from tests.commands import make_folder
from tests.rehearsal.fake_gpu import FakeGpu, Fault
from tests.rehearsal.narrow import narrow_config

BATCH_SIZE = 2
# What each does to the head's scores.
PLANTED = dict(
    host_tensor=lambda scores: scores + torch.ones(scores.shape),
    item=lambda scores: scores * scores.max().item(),
    to_host=lambda scores: scores * len(scores.detach().cpu().tolist()),
    from_list=lambda scores: scores * torch.tensor([1.0], device=scores.device),
    host_index=lambda scores: scores[torch.arange(len(scores))],
    mask=lambda scores: scores + scores[scores > 0].sum(),
    detached=lambda scores: scores.detach().requires_grad_(),
)


class Rehearsal:
    """A config's model, optimizer, EMA and loader as the loop has them, for steps of a few images."""

    def __init__(self, gpu, name, data):
        self.gpu = gpu
        name, _, planted = name.partition(':')
        cfg = narrow_config(name, data, BATCH_SIZE)
        if planted == 'muon':
            planted = ''
            list(use_optimizer(cfg, 'muon'))
        if cfg.model.backbone.type == 'ResNet':  # The quickest to fake: it gets two micro-batches.
            cfg.train_cfg.total_batch_size *= 2
        self.loader = CurriculumLoader(cfg.train_dataloader)
        self.model = build_model(cfg)
        dataset = self.loader.dataset
        self.plan = plan_from_config(cfg, len(dataset), model=self.model)
        replay = dataset.by_stage(len(self.plan.stages)) if isinstance(dataset, ReplayBufferDataset) else None
        self.sampler = CurriculumSampler(self.plan, Batching(BATCH_SIZE, 1), 0, 0, n_buffer=replay)
        if planted:
            self.model.head.fc.register_forward_hook(lambda module, inputs, scores: PLANTED[planted](scores))

        with gpu:
            self.model.to('cuda:0').train()
            self.optim = build_optim_wrapper(self.model, cfg.optim_wrapper)
            LeanOptimizer(self.model, self.optim)
            install_label_smoothing(self.model)
            hooks = [HOOKS.build(_without_priority(hook)) for hook in find_parts(cfg.get('custom_hooks'), 'EMAHook')]
            self.averagers = [Averager(MODELS.build(dict(h.ema_cfg, model=self.model)), self.model) for h in hooks]
        self.sample_losses = SampleLosses(self.model) if cfg.train_cfg.get('infobatch') is not None else None
        self.faults, self.operators = [], 0
        self.optim.optimizer.register_step_pre_hook(self._check_gradients)

    def run(self):
        """Step at the first size and the last. Return the faults, the scaler's waits and the operators."""
        forced = 0
        for stage in {stage.size: stage for stage in (self.plan.stages[0], self.plan.stages[-1])}.values():
            others, scaler = self._step(stage.first_step)
            if others:  # The first step of a size may wait, to put its constants on the device.
                others, scaler = self._step(stage.first_step)
            self.faults += others
            forced = max(forced, scaler)
            if self.faults:
                break
        return dict(faults=sorted(set(self.faults)), scaler_waits=forced, operators=self.operators)

    def _step(self, index):
        batches = list(self.loader.load(self.sampler.tickets(index)))
        self.gpu.waits.clear()
        count = OperatorCount()
        with self.gpu, count.besides_passes(self.model, self.optim):
            outputs = train_step(self.model, self.optim, batches, self.sample_losses)
            for averager in self.averagers:
                averager.update()
        self.operators = sum(count.names.values())  # The last step's: the first also makes the optimizer's state.
        self.faults += [f'wrong device: the logged {key}' for key, value in outputs.items() if not value.is_cuda]
        others = [wait for wait in self.gpu.waits if 'grad_scaler.py' not in wait]
        return others, len(self.gpu.waits) - len(others)

    def _check_gradients(self, optimizer, args, kwargs):
        stepped = {parameter for group in optimizer.param_groups for parameter in group['params']}
        for name, parameter in self.model.named_parameters():
            if parameter.requires_grad and (parameter.grad is None or parameter not in stepped):
                self.faults.append(f'no gradient: {name}')


def _without_priority(hook):
    return {key: value for key, value in hook.items() if key != 'priority'}


def main(names):
    os.environ['CUDA_VISIBLE_DEVICES'] = ''
    MMLogger.get_instance('rehearsal', log_level='ERROR')
    init_default_scope('mmpretrain')
    gpu = FakeGpu()
    with tempfile.TemporaryDirectory() as folder:
        data = make_folder(Path(folder), train=8)
        for name in names:
            try:
                result = Rehearsal(gpu, name, data).run()
            except Fault as fault:
                result = dict(faults=[str(fault)])
            except Exception:
                result = dict(faults=[traceback.format_exc()])
            print(json.dumps(dict(config=name, **result)), flush=True)


if __name__ == '__main__':
    main(sys.argv[1:])

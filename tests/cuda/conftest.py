"""Tests for a GPU, which `make test-cuda` runs. Those that take ``device`` also have a twin on the CPU."""

import os

import pytest
import torch

from tests.commands import make_folder
from tests.rehearsal.narrow import narrow_config

os.environ.setdefault('CUBLAS_WORKSPACE_CONFIG', ':4096:8')  # Deterministic products need it before the first one.


@pytest.fixture(params=['cpu', pytest.param('cuda', marks=pytest.mark.cuda)])
def device(request):
    if request.param == 'cpu' and torch.cuda.is_available():
        pytest.skip('a Runner takes the GPU where there is one')
    return request.param


@pytest.fixture(autouse=True)
def torch_settings():
    """A Runner changes these for the whole process."""
    cudnn = torch.backends.cudnn
    before = torch.are_deterministic_algorithms_enabled(), cudnn.deterministic, cudnn.benchmark
    yield
    torch.use_deterministic_algorithms(before[0])
    cudnn.deterministic, cudnn.benchmark = before[1:]


@pytest.fixture
def shipped(tmp_path):
    """Gives a shipped config with a narrow model, for a short run in steps of four images."""
    data = make_folder(tmp_path / 'data', train=16)

    def configure(name, run='run', epochs=4):
        cfg = narrow_config(name, data, batch_size=4)
        cfg.update(work_dir=str(tmp_path / run), experiment_name=f'{tmp_path.name}_{run}')
        cfg.val_cfg = cfg.val_dataloader = cfg.val_evaluator = cfg.param_scheduler = None
        cfg.default_hooks.checkpoint = dict(type='CheckpointHook', interval=-1, save_last=False)
        cfg.train_cfg.max_epochs, cfg.optim_wrapper.optimizer.lr = epochs, 1e-4
        return cfg

    return configure

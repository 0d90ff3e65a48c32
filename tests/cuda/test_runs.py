"""Whole runs in mixed precision: float16 on a GPU, and bfloat16 with the same scaler on a CPU."""

import sys

import pytest
import torch

from mmet.engine.launch.runner import build_runner
from mmet.errors import DivergedError
from tests.commands import run
from tests.engine.amp import HAS_CPU_SCALER
from tests.engine.tiny import HARD, Interrupted, assert_same_checkpoint, load, tiny_config
from tests.models.tiny import FAMILIES

EMA = dict(type='EMAHook', momentum=0.1)
OVERFLOWS = dict(type='OverflowAt', steps=[0, 3])
on_gpu_only = pytest.mark.parametrize('device', [pytest.param('cuda', marks=pytest.mark.cuda)])


@pytest.fixture
def train(device):
    if device == 'cpu' and not HAS_CPU_SCALER:
        pytest.skip('this torch has no gradient scaler for a CPU')

    def train(work_dir, optimizer, hooks=(EMA, OVERFLOWS), epochs=2, **options):
        wrapper = dict(
            type='AmpOptimWrapper' if device == 'cuda' else 'CpuAmpOptimWrapper',
            loss_scale=dict(init_scale=256.0, growth_interval=20),
            optimizer=dict(optimizer, weight_decay=0.05),
            paramwise_cfg=dict(flat_decay_mult=0.0),
            clip_grad=dict(max_norm=1.0),
        )
        options.update(optim_wrapper=wrapper, custom_hooks=list(hooks), train_cfg__max_epochs=epochs)
        options.update(HARD, train_dataloader__batch_size=4, randomness__deterministic=True)
        runner = build_runner(tiny_config(work_dir, default_hooks__checkpoint__save_best='auto', **options))
        runner.train()
        assert next(runner.model.parameters()).device.type == device
        return runner

    return train


@pytest.mark.parametrize(
    ('device', 'optimizer'),
    [
        ('cpu', dict(type='AdamW')),
        pytest.param('cuda', dict(type='AdamW'), marks=pytest.mark.cuda),
        pytest.param('cuda', dict(type='SGD', momentum=0.9), marks=pytest.mark.cuda),
        pytest.param('cuda', dict(type='Lamb'), marks=pytest.mark.cuda),
    ],
    ids=lambda value: value if isinstance(value, str) else value['type'],
    indirect=['device'],
)
def test_a_run_survives_overflows_and_resumes_bit_for_bit(tmp_path, train, optimizer):
    train(tmp_path / 'whole', optimizer)
    with pytest.raises(Interrupted):
        train(tmp_path / 'cut', optimizer, [EMA, OVERFLOWS, dict(type='Mishap', at=34)])
    train(tmp_path / 'cut', optimizer, resume=True)
    ends = [tmp_path / name / 'epoch_2.pth' for name in ('whole', 'cut')]
    assert_same_checkpoint(*ends)
    whole, resumed = (load(end)['optimizer']['loss_scaler'] for end in ends)
    assert whole == resumed and whole['scale'] == 256 / 2 / 2 * 2  # Two overflows, and then one growth.


@on_gpu_only
def test_a_run_whose_steps_are_all_skipped_stops(tmp_path, train):
    with pytest.raises(DivergedError):
        train(tmp_path, dict(type='AdamW'), [dict(type='OverflowAt', steps=list(range(200)))], epochs=8)


@on_gpu_only
def test_checkpoints_open_without_a_gpu(tmp_path, train):
    train(tmp_path, dict(type='AdamW'), epochs=1)
    paths = sorted(tmp_path.glob('*.pth'))
    assert 'ema_state_dict' in load(tmp_path / 'epoch_1.pth') and any(path.name.startswith('best_') for path in paths)
    script = 'import sys, torch; [torch.load(path, weights_only=True) for path in sys.argv[1:]]'
    run(sys.executable, '-c', script, *paths, CUDA_VISIBLE_DEVICES='')


@pytest.mark.cuda
@pytest.mark.parametrize('name', FAMILIES)
def test_deterministic_runs_of_each_family_are_equal_at_all_sizes(shipped, name):
    weights = []
    for number in range(2):
        cfg = shipped(name, f'run{number}', epochs=1)
        cfg.randomness = dict(seed=0, deterministic=True)
        weights.append(build_runner(cfg).train().state_dict())
    torch.testing.assert_close(*weights, rtol=0, atol=0)

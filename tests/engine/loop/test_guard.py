"""A run in mixed precision that stops learning, and reading a step's numbers late."""

import json
import re
from pathlib import Path

import pytest
import torch
from mmengine.hooks import Hook
from mmpretrain.registry import HOOKS

import tests.engine.amp  # noqa: F401
from mmet.engine.loop.overflows import Overflows
from mmet.errors import DivergedError
from tests.engine.tiny import assert_same_checkpoint, load, train

needs_scaler = pytest.mark.skipif(not hasattr(torch.amp, 'GradScaler'), reason='this torch has no scaler for the CPU')
AMP = dict(
    optim_wrapper__type='CpuAmpOptimWrapper',
    train_cfg__max_epochs=12,
    default_hooks__checkpoint=dict(type='CheckpointHook', by_epoch=False, interval=10, max_keep_ckpts=1),
    default_hooks__logger=dict(type='LoggerHook', interval=1),
    val_cfg=None,
    val_dataloader=None,
    val_evaluator=None,
)


@HOOKS.register_module(force=True)
class Overflow(Hook):
    """Spoils one gradient at these steps, and leaves the loss finite."""

    def __init__(self, steps):
        self.steps = range(*steps)

    def before_train(self, runner):
        runner.model.head.fc.bias.register_hook(lambda grad: grad * float('nan') if runner.iter in self.steps else grad)


@pytest.fixture(params=[False, True], ids=['at once', 'late'])
def late(request, monkeypatch):
    monkeypatch.setattr('mmet.engine.loop.step_log.runs_ahead', lambda device: request.param)


def logged(runner):
    return [json.loads(line) for line in (Path(runner.log_dir) / 'vis_data/scalars.json').open() if 'lr' in line]


@needs_scaler
@pytest.mark.parametrize('every', [1, 4])
def test_a_run_that_stops_learning_ends_and_its_advice_works(tmp_path, late, every):
    with pytest.raises(DivergedError, match='stopped learning.*bfloat16') as error:
        train(tmp_path, custom_hooks=[dict(type='Overflow', steps=(35, 999, every))], **AMP)
    assert int(re.search(r'by step (\d+)', str(error.value))[1]) <= 35 + 100
    checkpoint = re.search(r'--resume (\S+),', str(error.value))[1]
    assert load(checkpoint)['meta']['iter'] == 30
    runner = train(tmp_path, **{**AMP, 'optim_wrapper__type': 'OptimWrapper'}, resume=True, load_from=checkpoint)
    assert runner.iter == runner.max_iters


@needs_scaler
def test_a_burst_of_overflows_is_logged_and_survived(tmp_path, late):
    runner = train(tmp_path, custom_hooks=[dict(type='Overflow', steps=(35, 47))], **AMP)
    assert (logged(runner)[-1]['skipped_steps'], logged(runner)[-1]['loss_scale']) == (12, 2**16 / 2**12)
    assert len(list(tmp_path.glob('*.pth'))) == 1


@needs_scaler
def test_a_short_run_with_no_step_taken_does_not_pass_for_done(tmp_path):
    with pytest.raises(DivergedError, match='every step was skipped'):
        train(tmp_path, custom_hooks=[dict(type='Overflow', steps=(0, 99))], **{**AMP, 'train_cfg__max_epochs': 0.8})


def first_alarm(skips, scale, factor=0.5):
    overflows = Overflows()
    for step in range(5000):
        scale *= factor if skips(step) else 2 if step % 2000 == 1999 and factor < 1 else 1
        if overflows.record(skips(step), scale):
            return step


def test_which_patterns_of_overflow_are_trouble():
    assert first_alarm(lambda step: step < 22 or step % 2000 == 0, 2.0**32) is None  # Finding the first scale.
    assert first_alarm(lambda step: step % 4 == 0, 512.0, factor=1) is None  # A fixed scale still learns.
    assert first_alarm(lambda step: step >= 1000, 512.0, factor=1) < 1100
    assert first_alarm(lambda step: step >= 1000 and step % 4 == 0, 2.0**24) < 1100
    assert first_alarm(lambda step: step % 20 == 0, 2.0**16) < 20 * 24  # A slow slide ends soon after a scale of 1.


def test_read_late_the_log_is_a_step_behind_and_a_stop_loses_nothing(tmp_path, run, monkeypatch):
    monkeypatch.setattr('mmet.engine.loop.step_log.runs_ahead', lambda device: True)
    options = dict(default_hooks__logger=dict(type='LoggerHook', interval=1))
    ema = dict(type='EMAHook', momentum=0.1)
    with pytest.raises(SystemExit):
        train(tmp_path / 'cut', custom_hooks=[ema, dict(type='Mishap', at=5, what='SIGUSR1')], **options)
    runner = train(tmp_path, resume=True, load_from=str(tmp_path / 'cut/iter_7.pth'), custom_hooks=[ema], **options)
    assert_same_checkpoint(Path(run.work_dir) / 'epoch_4.pth', tmp_path / 'epoch_4.pth')
    losses = [hub.get_scalar('train/loss').data[0] for hub in (run.message_hub, runner.message_hub)]
    assert losses[0][7:].tolist() == losses[1].tolist()
    assert logged(runner)[20]['loss'] == pytest.approx(logged(run)[26]['loss'])

import json
import time
from collections import OrderedDict
from dataclasses import replace
from pathlib import Path
from unittest import mock

import pytest
from mmengine.hooks import Hook
from mmengine.logging import MMLogger
from mmengine.registry import HOOKS, VISBACKENDS
from mmengine.visualization import LocalVisBackend

from mmet.bench.rehearsal import rehearse
from mmet.bench.report import format_report, summarise
from mmet.bench.timings import Routine, StageTime, Timings, side_by_side
from mmet.cli import main
from mmet.curriculum import Batching, make_curriculum, make_plan
from mmet.engine.hooks.advice import Supply
from mmet.engine.optim.muon import MuonAdamW
from mmet.errors import SetupError
from tests.engine.tiny import LoadTiny, TinyNet, tiny_config, train

PLAN = make_plan(make_curriculum('et++'), 200, 1_281_167, 4096)
PASS = 1_281_167 / 4096


def timings(loader=0.0, update=0.0, floor=0.0, **supply):
    """Eight GPUs on which a full-size step takes a second, and no step less than ``floor``."""
    stages = []
    for stage in PLAN.stages:
        model = max(stage.image_cost + update, floor)
        feeding = Supply(**{'workers': 8, 'spare_cores': 8, **supply})
        stages.append(StageTime(model, update, loader or 0.01, max(model, loader), 0, 0, 2**30, False, feeding))
    return Timings(PLAN, Batching(1024, 8), stages, stages[-1], 0, 0, Routine(), 'a GPU', 9)


def test_a_fed_model_gets_the_papers_saving_and_a_starved_one_loses_it():
    fed, starved = summarise(timings(), 300), summarise(timings(loader=1), 300)
    assert (fed['hours'], fed['baseline_hours']) == pytest.approx((200 * PASS / 3600, 300 * PASS / 3600), rel=1e-3)
    assert [stage['limit'] for stage in fed['stages']] == ['model'] * 3 and fed['advice'] is None
    assert starved['hours'] == pytest.approx(454.6 * PASS / 3600, rel=1e-3)
    assert [stage['limit'] for stage in starved['stages']] == ['loader', 'loader', 'model']
    assert '1.50x as long' in format_report(fed) and '--fast' in format_report(starved)


@pytest.mark.parametrize(
    ('machine', 'change'),
    [
        (dict(loader=0.5, workers=2), 'workers'),
        (dict(loader=0.5, workers=7), 'fast'),
        (dict(loader=0.5, fast=True, source_side=375), 'pack'),
        (dict(loader=0.5, fast=True, source_side=120), 'replay'),
        (dict(loader=0.5, fast=True, packed=True), 'replay'),
        (dict(loader=0.5, fast=True, packed=True, replay=True), 'cores'),
        (dict(floor=0.5), 'large_batch'),
    ],
)
def test_the_advice_is_the_next_thing_that_helps(machine, change):
    assert summarise(timings(**machine), 300)['advice']['change'] == change


def test_the_model_and_the_workers_share_the_cores():
    assert side_by_side(3, 1, workers=2, threads=1, cores=8) == 3
    assert side_by_side(3, 2, workers=2, threads=1, cores=2) == 3.5
    assert side_by_side(3, 2, workers=2, threads=1, cores=1) == side_by_side(3, 2, workers=0, threads=1, cores=8) == 5


def test_the_epochs_for_a_time_fill_it():
    machine = replace(timings(), start_up=600, checkpoint=10)
    epochs = machine.epochs_within(10 * 3600)
    assert epochs == pytest.approx((10 * 3600 - 600) / (PASS + 10), rel=0.01)
    with pytest.raises(SetupError, match='the shortest run takes 61. s'):
        machine.epochs_within(500)


def test_the_epochs_for_a_time_keep_the_early_large_batch():
    plan = make_plan(make_curriculum('et++'), 200, 1_281_167, 4096, early_large_batch=4)
    stages = [replace(took, step=4096 / stage.total_batch_size) for took, stage in zip(timings().stages, plan.stages)]
    seconds = sum(stage.steps * took.step for took, stage in zip(stages, plan.stages))
    assert replace(timings(), plan=plan, stages=stages).epochs_within(seconds) == pytest.approx(200, abs=1)


def test_validations_and_checkpoints_are_counted_as_the_loop_makes_them(tmp_path):
    options = dict(train_cfg__max_epochs=8.5, train_cfg__val_begin=2, train_cfg__dynamic_intervals=[(5, 2)])
    loop = train(tmp_path, default_hooks__checkpoint__interval=4, **options).train_loop
    sizes = [json.loads(line)['size'] for line in (tmp_path / 'history.jsonl').open()]
    routine = Routine(2, [(0, 1), (5, 2)], save_interval=4)
    assert routine.validations(loop.plan) == [sizes.count(size) for size in (8, 16, 24)]
    assert routine.checkpoints(loop.plan) == len(list(tmp_path.glob('*.pth')))


@HOOKS.register_module(force=True)
class Slow(Hook):
    """Takes its time at every tenth step, each epoch and each validation, and writes wherever it can."""

    now = [0.0]

    def __init__(self, out_dir=None, notes=None):
        self.files = [Path(out_dir, 'a.txt'), Path(notes)] if out_dir else []

    def after_train_iter(self, runner, batch_idx, data_batch=None, outputs=None):
        self.now[0] += 0.1 if self.every_n_train_iters(runner, 10) and outputs['loss'] > 0 else 0

    def after_train_epoch(self, runner):
        self.now[0] += 0.1

    def after_val_epoch(self, runner, metrics=None):
        self.now[0] += 0.1
        runner.visualizer.add_scalar('mine', metrics['accuracy/top1'])
        for file in (*self.files, Path(runner.work_dir, 'b.txt')):
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text('written')


@VISBACKENDS.register_module(force=True)
class Tracker(LocalVisBackend):
    def __init__(self, **kwargs):
        raise AssertionError('A rehearsal must not reach a tracker.')


@pytest.fixture
def simulated_clock(monkeypatch):
    """Time passes only in the tiny model, by its pixels, in the loading of an image, in Muon and in `Slow`."""
    now = [0.0]

    def charging(method, cost):
        def charged(self, value):
            now[0] += cost(value)
            return method(self, value)

        return charged

    monkeypatch.setattr(TinyNet, 'forward', charging(TinyNet.forward, lambda images: images.numel() * 1e-6))
    monkeypatch.setattr(LoadTiny, '__call__', charging(LoadTiny.__call__, lambda _: 1e-3))

    def step(self, stock=MuonAdamW.step):
        now[0] += 0.02
        return stock(self)

    monkeypatch.setattr(MuonAdamW, 'step', step)
    monkeypatch.setattr(Slow, 'now', now)

    def read():
        now[0] += 1e-7
        return now[0]

    monkeypatch.setattr(time, 'perf_counter', read)
    return read


@pytest.mark.parametrize('options', [{}, dict(train_dataloader__batch_size=2, train_cfg__total_batch_size=8)])
def test_the_forecast_is_the_run_on_a_simulated_clock(tmp_path, capsys, simulated_clock, options):
    tiny_config(tmp_path / 'untouched', **options).dump(tmp_path / 'tiny.py')
    assert main(['bench', str(tmp_path / 'tiny.py'), '--seconds', '0.1', '--json']) == 0
    report = json.loads(capsys.readouterr().out)
    assert not (tmp_path / 'untouched').exists()
    baseline = dict(train_cfg__curriculum='baseline', train_cfg__max_epochs=6)
    for key, changes in dict(hours={}, baseline_hours=baseline).items():
        begin = simulated_clock()
        train(tmp_path / key, **options, **changes)
        launch = report['hours_by_part']['start_up'] * 3600  # Mostly reading the config, which is on the real clock.
        assert report[key] * 3600 - launch == pytest.approx(simulated_clock() - begin, rel=0.05)
    assert [stage['limit'] for stage in report['stages']] == ['loader'] * 3


@pytest.mark.parametrize(
    'options',
    [
        dict(custom_hooks=[dict(type='Slow')]),
        dict(
            optim_wrapper__optimizer=dict(type='MuonAdamW'),
            train_dataloader__batch_size=2,
            train_cfg__total_batch_size=8,
        ),
    ],
)
def test_the_forecast_counts_the_users_hooks_and_the_optimizer(tmp_path, simulated_clock, options):
    options = dict(options, train_cfg__max_epochs=10)
    with mock.patch('mmet.bench.probe._HOOKS', 10):  # Long enough to see many tenth steps.
        timings = rehearse(tiny_config(tmp_path, **options), 0.2)
    begin = simulated_clock()
    train(tmp_path, **options)
    assert summarise(timings, 15)['hours'] * 3600 == pytest.approx(simulated_clock() - begin, rel=0.05)


def test_hooks_leave_no_mark_and_those_that_cannot_be_timed_are_named(tmp_path, monkeypatch, capsys):
    (tmp_path / 'reporting.py').write_text(
        'from mmengine.hooks import Hook\nfrom mmengine.registry import HOOKS\n\n@HOOKS.register_module(force=True)\n'
        'class Reporting(Hook):\n    def __init__(self):\n        import wandb\n'
    )
    monkeypatch.syspath_prepend(tmp_path)
    __import__('reporting')
    slow = dict(type='Slow', out_dir=str(tmp_path / 'plots'), notes=str(tmp_path / 'run/notes/c.txt'))
    cfg = tiny_config(
        tmp_path / 'run',
        custom_hooks=[slow, dict(type='Reporting'), dict(type='Mishap', at=0)],
        default_hooks__logger=dict(type='LoggerHook', out_dir=str(tmp_path / 'logs')),
        visualizer=dict(type='Visualizer', vis_backends=[dict(type='Tracker')]),
    )
    cfg.dump(tmp_path / 'tiny.py')
    monkeypatch.setattr(MMLogger, '_instance_dict', OrderedDict())  # As in a new process.
    assert main(['bench', str(tmp_path / 'tiny.py'), '--seconds', '0.05']) == 0
    said = [line for line in capsys.readouterr().err.splitlines() if 'The forecast leaves out' in line]
    assert len(said) == 2 and 'Reporting: its file imports wandb' in said[0] and 'Mishap: it raised' in said[1]
    assert {path.name for path in tmp_path.iterdir()} <= {'tiny.py', 'reporting.py', '__pycache__'}


def test_more_ranks_share_the_steps_with_workers_replay_and_ema(tmp_path, capsys):
    cfg = tiny_config(tmp_path, train_dataloader__num_workers=1, custom_hooks=[dict(type='EMAHook')])
    cfg.train_dataloader.dataset = dict(type='ReplayBufferDataset', dataset=cfg.train_dataloader.dataset)
    cfg.dump(tmp_path / 'tiny.py')
    assert main(['bench', str(tmp_path / 'tiny.py'), '--seconds', '0.05', '--world-size', '2', '--json']) == 0
    stages = json.loads(capsys.readouterr().out)['stages']
    assert [(stage['total_batch_size'], stage['steps']) for stage in stages] == [(16, 22), (16, 11), (16, 5)]

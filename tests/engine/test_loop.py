import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from mmengine.optim import AmpOptimWrapper, OptimWrapper
from mmengine.registry import OPTIM_WRAPPERS
from mmengine.runner import Runner

from mmet.curriculum import make_curriculum, make_plan
from mmet.engine.progress import StepTime, seconds_left
from mmet.errors import SetupError
from tests.engine.tiny import load, recorded, tiny_config, train

WORKERS = dict(train_dataloader__num_workers=2, train_dataloader__persistent_workers=True)
SGD = dict(optim_wrapper__optimizer=dict(_delete_=True, type='SGD', lr=0.1))


def progress_before_each(steps, budget=4):
    costs = [len(step['paths']) * (step['size'] / 24) ** 2 / 48 for step in steps]
    return np.cumsum([0, *costs]) / budget


def assert_same_weights(first, second, **tolerance):
    torch.testing.assert_close(first.model.state_dict(), second.model.state_dict(), **tolerance)


def log_of(runner):
    return next(Path(runner.log_dir).glob('*.log')).read_text()


@pytest.fixture(scope='module')
def run(tmp_path_factory):
    hooks = [dict(type='Recorder'), dict(type='EMAHook', momentum=0.1)]
    return train(
        tmp_path_factory.mktemp('run'),
        custom_hooks=hooks,
        default_hooks__logger=dict(type='LoggerHook', interval=1),
        **WORKERS,
    )


def test_every_batch_has_its_steps_size_and_strength(run):
    steps = recorded(run).steps
    progress = progress_before_each(steps)
    assert progress[-1] == pytest.approx(1, abs=0.5 / 24)
    for step, share in zip(steps, progress):
        assert list(step['strengths']) == pytest.approx([share])
    starts = {size: progress[[step['size'] for step in steps].index(size)] for size in (8, 16, 24)}
    assert starts == pytest.approx({8: 0, 16: 0.2, 24: 0.6}, abs=0.01)


def test_each_pass_sees_every_image_once(run):
    seen = [int(path) for step in recorded(run).steps for path in step['paths']]
    assert len(seen) > 12 * 48
    assert (np.sort(np.reshape(seen[: 12 * 48], (12, 48))) == np.arange(48)).all()


def test_the_lr_is_a_stock_runs_at_the_same_share(run, tmp_path):
    stock = train(
        tmp_path,
        train_cfg=dict(_delete_=True, by_epoch=True, max_epochs=4),
        default_hooks__param_scheduler=dict(_delete_=True, type='ParamSchedulerHook'),
    )
    schedule = [step['lr'] for step in recorded(stock).steps]
    steps = recorded(run).steps
    expected = [schedule[int(share * 24 + 1e-6)] for share in progress_before_each(steps)[:-1]]
    assert [step['lr'] for step in steps] == pytest.approx(expected)


def test_epochs_are_equivalent_epochs_validated_at_the_current_size(run):
    history = [json.loads(line) for line in (Path(run.work_dir) / 'history.jsonl').read_text().splitlines()]
    assert [line['compute'] for line in history] == pytest.approx([1, 2, 3, 4], abs=0.5 / 6)
    assert [line['size'] for line in history] == [16, 16, 24, 24]
    validated = [shape[-1] for training, *shape in recorded(run).inputs if not training]
    assert validated == [16] * 4 + [24] * 4
    assert history[-1]['metrics']['accuracy/top1'] == 100
    assert 'size: 16  accuracy/top1' in log_of(run)
    assert [load(Path(run.work_dir) / f'epoch_{n}.pth')['meta']['iter'] for n in (1, 4)] == [
        history[0]['step'],
        run.iter,
    ]


def test_the_visualiser_gets_the_curriculum(run):
    lines = (Path(run.log_dir) / 'vis_data' / 'scalars.json').read_text().splitlines()
    logged = [record for record in map(json.loads, lines) if 'loss' in record]
    progress = progress_before_each(recorded(run).steps)
    assert [record['size'] for record in logged] == [step['size'] for step in recorded(run).steps]
    assert [record['magnitude'] for record in logged] == pytest.approx(9 * progress[:-1])
    assert [record['budget_spent'] for record in logged] == pytest.approx([*progress[1:-1], 1])
    assert all(record['images_per_sec'] > 0 and record['eta_hours'] >= 0 for record in logged)


def test_the_eta_weighs_steps_by_their_cost():
    plan = make_plan(make_curriculum('et++'), 200, 1_281_167, 4096)
    seconds_a_pass = 1_281_167 / 4096  # At one second for a full-size step.
    assert seconds_left(plan, 1, [StepTime((96 / 224) ** 2, 0, 4096)]) == pytest.approx(200 * seconds_a_pass, 1e-4)
    assert seconds_left(plan, 1, [StepTime(1, 1, 4096)]) == pytest.approx(454.6 * seconds_a_pass, 1e-3)


def test_workers_do_not_change_a_run(run, tmp_path):
    assert_same_weights(run, train(tmp_path), rtol=0, atol=0)


def test_accumulation_gives_the_update_of_the_whole_batch(tmp_path):
    whole = train(tmp_path / 'whole', **SGD)
    parts = train(
        tmp_path / 'parts',
        train_dataloader__batch_size=3,
        train_cfg__total_batch_size=8,
        custom_hooks=[dict(type='Recorder'), dict(type='EMAHook')],
        **SGD,
    )
    assert_same_weights(whole, parts, rtol=1e-4, atol=1e-6)
    micro_batches = {(shape[-1], shape[0]) for training, *shape in recorded(parts).inputs if training}
    assert micro_batches == {(8, 8), (16, 4), (24, 3), (24, 2)}
    assert load(tmp_path / 'parts/epoch_4.pth')['ema_state_dict']['steps'] == parts.iter == whole.iter


def test_accumulative_counts_feeds_the_total_batch_and_auto_scale_lr_sees_it(tmp_path):
    runner = train(
        tmp_path,
        optim_wrapper__accumulative_counts=2,
        auto_scale_lr=dict(enable=True, base_batch_size=4),
        param_scheduler=None,
    )
    assert runner.train_loop.plan.total_batch_size == 16
    assert {step['lr'] for step in recorded(runner).steps} == {0.04}
    assert runner.optim_wrapper.optimizer.state_dict()['state'][0]['step'] == runner.iter


@pytest.mark.parametrize('budget', [1.5, 7])
def test_any_budget_stretches_the_schedule(tmp_path, budget):
    runner = train(tmp_path, train_cfg__max_epochs=budget)
    steps = recorded(runner).steps
    rates = [step['lr'] for step in steps]
    assert progress_before_each(steps, budget)[np.argmax(rates)] == pytest.approx(5 / 24, abs=0.05)
    assert rates[0] == pytest.approx(0.001) and max(rates) == pytest.approx(0.01) and rates[-1] < 0.001
    assert (tmp_path / f'epoch_{math.ceil(budget)}.pth').exists()


def test_a_warm_up_of_one_iteration_still_ends(tmp_path):
    warmup = dict(type='LinearLR', start_factor=0.1, end=0.2, convert_to_iter_based=True)
    assert recorded(train(tmp_path, param_scheduler=[warmup])).steps[-1]['lr'] == pytest.approx(0.01)


def test_schedulers_by_epoch_step_with_equivalent_epochs(tmp_path):
    steps = recorded(train(tmp_path, param_scheduler=[dict(type='MultiStepLR', milestones=[1, 3])])).steps
    expected = [0.01 * 0.1 ** (int(x >= 0.25) + int(x >= 0.75)) for x in progress_before_each(steps)[:-1] + 1e-9]
    assert [step['lr'] for step in steps] == pytest.approx(expected)


def test_early_large_batch_scales_the_lr_and_leaves_the_schedule(run, tmp_path):
    stages = [dict(share=0.2, size=8, total_batch_size=32), dict(share=0.8, size=24)]
    steps = recorded(train(tmp_path, train_cfg__curriculum=stages, train_cfg__max_lr=0.015)).steps
    plain = recorded(run).steps
    at_tick = {int(x * 24 + 1e-6): step['lr'] for x, step in zip(progress_before_each(plain), plain)}
    assert len(steps[0]['paths']) == 32
    for step, share in zip(steps, progress_before_each(steps)):
        assert step['lr'] == pytest.approx(at_tick[int(share * 24 + 1e-6)] * (1.5 if step['size'] == 8 else 1))


def test_the_flops_budget_counts_what_pixels_miss(tmp_path):
    # The linear head costs the same at any size.
    options = dict(model__head__num_classes=1000, data_preprocessor__num_classes=1000)
    plan = Runner.from_cfg(tiny_config(tmp_path, train_cfg__cost='flops', **options)).train_loop.plan
    assert plan.stages[0].image_cost == pytest.approx((4 * 384 + 8000) / (36 * 384 + 8000))
    assert 'TinyNet saves fewer FLOPs than planned' in log_of(train(tmp_path, train_cfg__max_epochs=1, **options))


def test_et_crops_on_the_batch_and_counts_passes(tmp_path):
    pipeline = [dict(type='LoadTiny'), dict(type='PackInputs')]
    runner = train(
        tmp_path,
        train_cfg__curriculum='et',
        train_cfg__max_epochs=5,
        train_dataloader__dataset__pipeline=pipeline,
        data_preprocessor__type='CurriculumDataPreprocessor',
        data_preprocessor__low_freq_crop=True,
    )
    assert {step['size'] for step in recorded(runner).steps} == {24}
    assert [shape[-1] for training, *shape in recorded(runner).inputs if training] == [18] * 18 + [20] * 6 + [24] * 6


@OPTIM_WRAPPERS.register_module(force=True)
class CpuAmpOptimWrapper(AmpOptimWrapper):
    """mmengine's AMP code, scaler included, on the CPU."""

    def __init__(self, **kwargs):
        OptimWrapper.__init__(self, **kwargs)
        scaler = getattr(torch.amp, 'GradScaler', None)
        self.loss_scaler = scaler('cpu') if scaler else torch.cuda.amp.GradScaler(enabled=False)
        self.cast_dtype, self._scale_update_param = torch.bfloat16, None


@pytest.mark.skipif(torch.cuda.is_available(), reason='the twin of the path that a GPU runs for real')
def test_mixed_precision_with_accumulation_and_clipping_tracks_full_precision(tmp_path):
    options = dict(
        train_dataloader__batch_size=4,
        train_cfg__total_batch_size=8,
        optim_wrapper__clip_grad=dict(max_norm=0.5),
        **SGD,
    )
    full = train(
        tmp_path / 'full',
        optim_wrapper__type='AmpOptimWrapper',
        optim_wrapper__loss_scale='dynamic',
        **options,
    )
    assert 'training in full precision' in log_of(full)
    mixed = train(tmp_path / 'mixed', optim_wrapper__type='CpuAmpOptimWrapper', **options)
    assert_same_weights(full, mixed, rtol=0, atol=0.02)
    assert not torch.equal(full.model.head.fc.weight, mixed.model.head.fc.weight)


def test_compile_makes_one_graph_for_each_size(run, tmp_path):
    graphs = []

    @torch._dynamo.register_backend
    def counting_backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    assert_same_weights(run, train(tmp_path, compile=dict(backend='counting_backend')))
    assert len(graphs) == 3


def test_a_starved_stage_is_reported_once_with_the_remedy(tmp_path, monkeypatch):
    monkeypatch.setattr('mmet.engine.progress._WINDOW', 20)
    monkeypatch.setattr('mmet.engine.progress._STARVED', 0)
    log = log_of(train(tmp_path))
    assert log.count('size 8 is starved of data') == 1 and 'size 24 is starved' not in log
    assert 'ReplayBufferDataset' in log


def test_hooks_can_iterate_the_loader(tmp_path):
    hooks = [dict(type='Recorder'), dict(type='PreciseBNHook', num_samples=16, interval=2)]
    runner = train(tmp_path, model__backbone__norm=True, custom_hooks=hooks)
    assert sum(training for training, *_ in recorded(runner).inputs) == runner.iter + 4


MIXER = dict(
    _delete_=True,
    type='MlpMixer',
    arch=dict(embed_dims=8, num_layers=1, tokens_mlp_dims=8, channels_mlp_dims=8),
    img_size=24,
    patch_size=8,
)


@pytest.mark.parametrize(
    ('options', 'message'),
    [
        (dict(train_cfg__curriculum=[(0.5, 8), (0.3, 24)]), 'add up to 0.8'),
        (dict(train_cfg__curriculum=[(0.5, 8), (0.5, 32)]), 'above final_size=24'),
        (dict(train_cfg__curriculum=[(0.5, 3), (0.5, 24)]), 'TinyNet cannot take size 3'),
        (dict(model__backbone=MIXER, model__neck__dim=1), 'MlpMixer cannot take size 16'),
        (dict(train_cfg__cost='time'), "cost must be 'pixels' or 'flops'"),
        (dict(train_cfg__val_interval=0), 'val_interval'),
        (
            dict(train_dataloader__dataset__pipeline=[dict(type='LoadTiny'), dict(type='PackInputs')]),
            'Nothing shrinks the images',
        ),
        (
            dict(
                train_cfg__final_size=32,
                train_dataloader__dataset__pipeline=[dict(type='LoadTiny'), dict(type='PackInputs')],
            ),
            'final_size is 32',
        ),
        (
            dict(default_hooks__param_scheduler=dict(_delete_=True, type='ParamSchedulerHook')),
            'CurriculumParamSchedulerHook',
        ),
        (dict(param_scheduler=[dict(type='CosineAnnealingLR', end=300)]), 'schedule_epochs'),
        (dict(param_scheduler=[dict(type='CosineAnnealingLR', T_max=100)]), 'schedule_epochs'),
        (dict(param_scheduler=[dict(type='LinearLR', end=5000, by_epoch=False)]), 'schedule_epochs'),
        (dict(param_scheduler=[dict(type='LinearLR', end=1)]), 'stay at its start_factor'),
        (dict(train_dataloader__sampler__type='ClassAwareSampler'), 'cannot follow ClassAwareSampler'),
        (dict(train_dataloader__num_batch_per_epoch=2), 'remove train_dataloader.num_batch_per_epoch'),
        (
            dict(train_dataloader__dataset=dict(_delete_=True, type='CustomDataset', data_prefix='no/such')),
            'training data is missing.*no/such',
        ),
    ],
)
def test_a_setup_that_cannot_work_stops_before_the_first_step(tmp_path, options, message):
    runner = Runner.from_cfg(tiny_config(tmp_path, **options))
    with pytest.raises(SetupError, match=message):
        runner.train()
    assert not getattr(recorded(runner), 'steps', None)

"""Schedulers that do not fit their run: what is said of them, and what ``--curriculum`` makes of them."""

import re

import pytest
from mmengine.runner import Runner

from mmet.engine.config.adapt import add_curriculum
from mmet.engine.config.budget import move_epoch_marks
from mmet.errors import SetupError
from tests.engine.stock_configs import shipped
from tests.engine.tiny import log_of, progress_before_each, recorded, tiny_config, train

WARMUP = dict(type='LinearLR', start_factor=0.01, by_epoch=False, end=500)
SHORT = dict(train_cfg__max_epochs=2, default_hooks__param_scheduler__schedule_epochs=2)


def stock_config(work_dir, schedulers, loop=None, **options):
    cfg = tiny_config(work_dir, param_scheduler=schedulers, **options)
    cfg.train_cfg = loop or dict(by_epoch=True, max_epochs=3)
    cfg.default_hooks.param_scheduler = dict(type='ParamSchedulerHook')
    cfg.train_dataloader.dataset.pipeline[1:-1] = [dict(type='RandomResizedCrop', scale=24)]
    return cfg


def rates_of(cfg):
    runner = Runner.from_cfg(cfg)
    runner.train()
    return [step['lr'] for step in recorded(runner).steps], runner


@pytest.mark.parametrize(
    ('schedulers', 'options'),
    [
        ([WARMUP], {}),
        ([WARMUP, dict(type='MultiStepLR', milestones=[1])], dict(optim_wrapper__accumulative_counts=2)),
        ([dict(type='LinearLR', end=5, convert_to_iter_based=True), dict(type='PolyLR', begin=5, end=9)], {}),
        ([dict(type='CosineAnnealingLR', T_max=100), dict(type='LinearLR', end=1)], {}),
        ([dict(WARMUP, end=9)], dict(loop=dict(by_epoch=False, max_iters=18))),
        (
            [WARMUP, dict(type='CosineAnnealingLR', end=3, convert_to_iter_based=True)],
            dict(loop=dict(by_epoch=False, max_iters=18)),
        ),
    ],
)
def test_what_the_stock_loop_trains_has_its_lr_under_a_curriculum(tmp_path, schedulers, options):
    stock, _ = rates_of(stock_config(tmp_path / 'stock', schedulers, **options))
    cfg = stock_config(tmp_path / 'ours', schedulers, **options)
    add_curriculum(cfg, 'et++', dict(max_epochs=2))
    rates, runner = rates_of(cfg)
    plan = runner.train_loop.plan
    assert rates == pytest.approx([stock[int(plan.progress(n) * 18 + 1e-6)] for n in range(plan.steps)])


def test_the_warnings_advice_stretches_a_warm_up_in_iterations(tmp_path):
    cfg = stock_config(tmp_path / 'first', [WARMUP])
    add_curriculum(cfg, 'et++')
    key, epochs = re.search(r'set (\S+) to the epochs .* (\d+) or more', log_of(rates_of(cfg)[1])).groups()
    cfg = stock_config(tmp_path / 'second', [WARMUP])
    cfg.merge_from_dict({key: int(epochs)})
    add_curriculum(cfg, 'et++')
    rates, runner = rates_of(cfg)
    assert 'past the end' not in log_of(runner) and rates[-1] > 0.009


@pytest.mark.parametrize(
    'schedulers',
    [
        [WARMUP, dict(type='CosineAnnealingLR', end=30)],
        [dict(type='CosineAnnealingLR', begin=5, T_max=95, convert_to_iter_based=True)],
        [dict(type='MultiStepLR', begin=7, milestones=[1])],
        [dict(type='LinearLR', end=1), dict(WARMUP, end=3)],
        [dict(WARMUP, end=1)],
    ],
)
def test_each_advice_clears_the_error(tmp_path, schedulers):
    with pytest.raises(SetupError) as error:
        train(tmp_path / 'refused', param_scheduler=schedulers, **SHORT)
    message, options = str(error.value), dict(SHORT, param_scheduler=schedulers)
    key = re.search(r'Or set (\S+)=False', message)[1]
    train(tmp_path / 'as_stock', **options, **{key: False})

    if found := re.search(r'set (\S+) to the epochs .* (\d+) or more', message):
        options[found[1].replace('.', '__')] = int(found[2])
    elif found := re.search(r'Set its end to (\d+)', message):
        options['param_scheduler'] = [dict(schedulers[0], end=int(found[1]))]
    else:
        key = re.search(r'Give it (\w+)=True', message)[1]
        options['param_scheduler'] = [{**schedulers[0], key: True}, *schedulers[1:]]
    assert 'in param_scheduler' not in log_of(train(tmp_path / 'mended', **options))


def test_one_cycle_may_be_a_little_shorter_than_the_schedule(tmp_path):
    """It is, when it was counted for a loader that drops its last batch."""
    cycle = dict(type='OneCycleLR', eta_max=0.01, total_steps=10, by_epoch=False)
    steps = recorded(train(tmp_path, param_scheduler=[cycle], **SHORT)).steps
    assert progress_before_each(steps, 2)[-1] == pytest.approx(1, abs=0.05) and steps[-1]['lr'] < 1e-6


@pytest.mark.parametrize('loop', [None, dict(by_epoch=False, max_iters=18)])
def test_the_users_length_is_never_overwritten(tmp_path, loop):
    cfg = stock_config(tmp_path, [WARMUP, dict(type='CosineAnnealingLR', end=100)], loop)
    cfg.default_hooks.param_scheduler.schedule_epochs = 100
    add_curriculum(cfg, 'et++', dict(max_epochs=2))
    assert cfg.default_hooks.param_scheduler.schedule_epochs == 100
    assert cfg.param_scheduler == [WARMUP, dict(type='CosineAnnealingLR', end=100)]


@pytest.mark.parametrize(('name', 'budget', 'n_buffer'), [('et++', 200, [3, 1, 0]), ('baseline', 300, [0])])
def test_explicit_stages_give_way_to_a_preset_of_the_same_worth(name, budget, n_buffer):
    cfg = shipped('et++/deit_s_replay.py')
    add_curriculum(cfg, name)
    assert (cfg.train_cfg.max_epochs, cfg.train_dataloader.dataset.n_buffer) == (budget, n_buffer)


def test_recipes_that_move_to_one_epoch_become_one(tmp_path):
    schedule = [dict(action_epoch=110, batch_augments=None), dict(action_epoch=100, batch_augments='a', loss='b')]
    cfg = tiny_config(tmp_path, custom_hooks=[dict(type='SwitchRecipeHook', schedule=schedule)])
    list(move_epoch_marks(cfg, 0.02))
    assert cfg.custom_hooks[0].schedule == [dict(action_epoch=2, batch_augments=None, loss='b')]

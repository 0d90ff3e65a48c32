import math

import numpy as np
import pytest

from mmet.engine.planning.lr_curve import learning_rates
from tests.engine.tiny import Interrupted, progress_before_each, recorded, train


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


def test_a_jump_over_steps_lands_on_the_same_lr(run):
    rates = [step['lr'] for step in recorded(run).steps]
    steps = [0, 3, 50, 51, len(rates) - 1]
    assert learning_rates(run.cfg, run.train_loop.plan, steps) == pytest.approx([rates[step] for step in steps])


@pytest.mark.parametrize('stops', [(), (16, 19)])
def test_a_plateau_is_judged_within_one_size(tmp_path, stops):
    """The score gets worse at each validation, and each size has two: the LR halves after the second alone."""
    plateau = dict(type='ReduceOnPlateauLR', monitor='loss', rule='greater', factor=0.5, patience=0)
    options = dict(
        param_scheduler=[plateau],
        val_evaluator=dict(type='Countdown'),
        train_cfg=dict(curriculum=[(1 / 3, 8), (1 / 3, 16), (1 / 3, 24)], share_of='passes', max_epochs=6),
        default_hooks__param_scheduler__schedule_epochs=6,
    )
    for stop in stops:
        with pytest.raises(Interrupted):
            train(tmp_path, resume=True, custom_hooks=[dict(type='Mishap', at=stop)], **options)
    steps = recorded(train(tmp_path, resume=True, **options)).steps
    assert [step['lr'] for step in steps] == pytest.approx([0.01 * 0.5 ** (step['epoch'] // 2) for step in steps])

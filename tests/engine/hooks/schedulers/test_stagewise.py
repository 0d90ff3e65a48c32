import math
import shutil
from pathlib import Path

import pytest
from mmengine.runner import Runner

from mmet.errors import CheckpointError, SetupError
from tests.engine.tiny import Interrupted, assert_same_checkpoint, progress_before_each, recorded, train
from tests.released import configs as released
from tests.released.ends import assert_ends_as_released

CURVE = dict(type='StagewiseCosineLR', warmup_passes=1, start_factor=0.1, eta_min=1e-4, convert_to_iter_based=True)
LARGE_BATCH = [dict(share=0.2, size=8, total_batch_size=32), dict(share=0.4, size=16), dict(share=0.4, size=24)]


def stock_run(position, warmup, length):
    """The LR of a run at one size, by the textbook formula."""
    if position < warmup:
        return 0.001 + 0.009 * position / warmup
    return 1e-4 + (0.01 - 1e-4) * (1 + math.cos(math.pi * (position - warmup) / (length - warmup))) / 2


def stop_at(step):
    return [dict(type='Mishap', at=step)]


@pytest.mark.parametrize('budget', [2.5, 5])
def test_each_stage_follows_a_whole_run_at_its_size(tmp_path, budget):
    runner = train(tmp_path, param_scheduler=[CURVE], train_cfg__curriculum=LARGE_BATCH, train_cfg__max_epochs=budget)
    steps = recorded(runner).steps
    for step, progress in zip(steps, progress_before_each(steps, budget)):
        passes = budget * (24 / step['size']) ** 2
        assert step['lr'] == pytest.approx(stock_run(progress * passes, 1, passes) * (2 if step['size'] == 8 else 1))


def test_under_a_stock_loop_it_is_a_warm_up_and_a_cosine(tmp_path):
    runner = train(tmp_path, param_scheduler=[CURVE], train_cfg=dict(_delete_=True, by_epoch=True, max_epochs=3))
    assert [step['lr'] for step in recorded(runner).steps] == pytest.approx([stock_run(n, 6, 18) for n in range(18)])


def test_it_resumes_bit_for_bit(tmp_path):
    options = dict(param_scheduler=[CURVE], train_cfg__curriculum=LARGE_BATCH)
    train(tmp_path / 'whole', **options)
    with pytest.raises(Interrupted):
        train(tmp_path / 'cut', custom_hooks=stop_at(25), **options)
    train(tmp_path / 'cut', resume=True, **options)
    assert_same_checkpoint(tmp_path / 'whole/epoch_4.pth', tmp_path / 'cut/epoch_4.pth')


def test_a_released_checkpoint_stays_on_its_own_curve_through_two_resumes(tmp_path):
    stored = Path(released.__file__).parent / 'b5b24e2'
    work_dir = shutil.copytree(stored / 'adamw', tmp_path / 'work')
    cfg = released.stored_config(work_dir, resume=True, param_scheduler=[CURVE])
    stopped = cfg.copy()
    stopped.custom_hooks = [*cfg.custom_hooks, *stop_at(70)]
    with pytest.raises(Interrupted):
        Runner.from_cfg(stopped).train()
    assert (work_dir / 'epoch_3.pth').exists()
    Runner.from_cfg(cfg).train()
    assert_ends_as_released(work_dir, stored / 'adamw_end.pth')


def test_a_curve_that_cannot_be_rebuilt_asks_for_its_config(tmp_path):
    steps = [dict(type='MultiStepLR', milestones=[3])]
    with pytest.raises(Interrupted):
        train(tmp_path, param_scheduler=steps, custom_hooks=stop_at(60))
    with pytest.raises(CheckpointError, match='what the run started with'):
        train(tmp_path, param_scheduler=[CURVE], resume=True)
    assert recorded(train(tmp_path, param_scheduler=steps, resume=True)).steps[-1]['lr'] == pytest.approx(0.001)


@pytest.mark.parametrize(
    ('schedulers', 'message'),
    [
        ([dict(CURVE, end=1)], 'take begin and end out'),
        ([dict(CURVE, warmup_share=20)], 'from 0 to 1, not 20'),
        ([CURVE, dict(type='MultiStepLR', milestones=[3])], 'Keep it alone'),
    ],
)
def test_refusals(tmp_path, schedulers, message):
    with pytest.raises(SetupError, match=message):
        train(tmp_path, param_scheduler=schedulers)

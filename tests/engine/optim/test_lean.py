"""The lean optimizer against the stock one: the same weights, the same LRs and the same checkpoints."""

import copy
import shutil
from pathlib import Path

import pytest
import torch
from mmengine.optim import OneCycleLR, OptimWrapper, ReduceOnPlateauLR
from mmengine.runner import Runner
from torch import nn
from torch.optim import SGD, AdamW

from mmet.engine.optim.lean import LeanOptimizer, LeanOptimizerHook
from tests.engine.optim.steps import assert_same_state, saved, small_model, take_steps, wrap
from tests.engine.tiny import HARD, assert_same_weights, load, train
from tests.released.configs import RUNS, stored_config
from tests.released.ends import assert_ends_as_released


def test_state_saved_in_another_memory_layout_is_taken_over_rightly():
    stock = small_model()
    optim = wrap(stock)
    take_steps(stock, optim, steps=range(3))
    model = copy.deepcopy(stock).to(memory_format=torch.channels_last)
    resumed = wrap(model)
    resumed.load_state_dict(copy.deepcopy(optim.state_dict()))
    LeanOptimizer(model, resumed)
    take_steps(stock, optim, steps=range(3, 6))
    take_steps(model, resumed, steps=range(3, 6))
    torch.testing.assert_close(model.state_dict(), stock.state_dict())


def test_groups_stay_apart_if_a_scheduler_or_a_key_of_the_users_tells_them_apart():
    model = small_model()
    optim = wrap(model)
    optim.param_groups[1]['role'] = 'watched'
    plateau = ReduceOnPlateauLR(optim, min_value=[0, 0, 0.005, 0, 0, 0, 0, 0], patience=0, factor=0.1)
    LeanOptimizer(model, optim, [plateau])
    for loss in (1, 2):
        plateau.step(dict(loss=loss))
    rates = {id(p): group['lr'] for group in optim.optimizer.param_groups for p in group['params']}
    assert [rates[id(p)] for p in model.parameters()] == pytest.approx([1e-3] * 2 + [5e-3] + [1e-3] * 4 + [2e-3])
    assert [len(group['params']) for group in optim.optimizer.param_groups] == [3, 1, 1, 2, 1]


def test_what_may_keep_unknown_state_by_group_is_left_alone():
    class Mine(AdamW):
        pass

    model = small_model()
    mine, cycled = wrap(model, Mine), wrap(model)
    LeanOptimizer(model, mine)
    LeanOptimizer(model, cycled, [OneCycleLR(cycled, eta_max=[0.1] * 9, total_steps=10)])
    assert len(mine.optimizer.param_groups) == len(cycled.optimizer.param_groups) == 8
    assert not mine.optimizer.param_groups[0]['fused']


def test_sparse_gradients_still_train():
    model = nn.Embedding(4, 2, sparse=True)
    expected = model.weight.detach() - torch.tensor([[0.0], [0.5], [0.0], [0.0]])
    optim = OptimWrapper(SGD(model.parameters(), lr=0.5))
    LeanOptimizer(model, optim)
    optim.update_params(model(torch.tensor([1])).sum())
    torch.testing.assert_close(model.weight, expected)


def test_a_group_that_is_added_later_is_stepped_and_saved():
    results = []
    for make_lean in (True, False):
        model = small_model()
        optim = wrap(model[:3])
        lean = LeanOptimizer(model, optim) if make_lean else None
        optim.optimizer.add_param_group(dict(params=model[3].parameters(), lr=0.5))
        take_steps(model, optim)
        results.append(saved(optim, [], lean))
    assert_same_state(*results)


def test_layer_decay_trains_logs_and_saves_as_with_a_group_for_each_parameter(tmp_path, monkeypatch):
    arch = dict(embed_dims=8, num_layers=2, num_heads=2, feedforward_channels=8)
    options = dict(
        model__backbone=dict(type='VisionTransformer', arch=arch, img_size=24, patch_size=8, qkv_bias=False),
        model__neck=None,
        train_cfg__max_epochs=1,
        optim_wrapper__constructor='LearningRateDecayOptimWrapperConstructor',
        optim_wrapper__optimizer__weight_decay=0.05,
        optim_wrapper__optimizer__eps=1e-3,
        optim_wrapper__paramwise_cfg=dict(layer_decay_rate=0.5, flat_decay_mult=0.0),
    )
    ours = train(tmp_path / 'ours', **options)
    monkeypatch.setattr(LeanOptimizerHook, 'before_train', lambda self, runner: None)
    stock = train(tmp_path / 'stock', **options)
    assert [len(run.optim_wrapper.optimizer.param_groups) for run in (stock, ours)] == [30, 8]
    assert_same_weights(ours, stock, rtol=0, atol=1e-5)
    for key in ('train/lr', 'train/base_lr'):
        assert list(ours.message_hub.get_scalar(key).data[0]) == list(stock.message_hub.get_scalar(key).data[0])
    assert_same_state(*(load(tmp_path / name / 'epoch_1.pth') for name in ('ours', 'stock')), atol=1e-5)


@pytest.mark.parametrize('name', ['adamw', 'lamb'])
def test_a_released_checkpoint_keeps_its_settings_where_the_config_has_changed(tmp_path, name):
    stored = Path(__file__).parents[2] / 'released/b5b24e2'
    shutil.copytree(stored / name, tmp_path / name)
    changes = {'optim_wrapper.paramwise_cfg': dict(bias_decay_mult=1.0, bias_lr_mult=1.0), **RUNS[name]}
    runner = Runner.from_cfg(stored_config(tmp_path / name, resume=True, **changes))
    runner.train()
    assert [group['weight_decay'] for group in runner.optim_wrapper.optimizer.param_groups] == [0.05, 0]
    assert_ends_as_released(tmp_path / name, stored / f'{name}_end.pth')


def test_a_runner_that_has_trained_can_go_back_to_a_checkpoint(tmp_path):
    decay = dict(optim_wrapper__optimizer__weight_decay=0.1, optim_wrapper__paramwise_cfg=dict(flat_decay_mult=0.0))
    runner = train(tmp_path, train_cfg__max_epochs=2, **decay, **HARD)
    end = copy.deepcopy(runner.model.state_dict())
    runner.resume(str(tmp_path / 'epoch_1.pth'))
    runner.train()
    assert len(runner.optim_wrapper.optimizer.param_groups) == 2
    torch.testing.assert_close(runner.model.state_dict(), end, rtol=0, atol=0)

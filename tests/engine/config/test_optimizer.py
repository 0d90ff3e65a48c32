"""``--optimizer muon`` on shipped and stock configs."""

import copy
import csv

import pytest
import torch
from mmengine.optim import build_optim_wrapper
from mmengine.registry import DefaultScope

from mmet.engine import MuonAdamW
from mmet.engine.config.lr import configured_lr, set_lr
from mmet.engine.config.optimizer import use_optimizer
from mmet.engine.planning.settings import build_model
from mmet.errors import SetupError
from tests.commands import REPO
from tests.engine.stock_configs import shipped, stock
from tests.models.tiny import tiny_config


def with_muon(cfg, **options):
    cfg.merge_from_dict({key.replace('__', '.'): value for key, value in options.items()})
    return cfg, ' '.join(use_optimizer(cfg, 'muon'))


@pytest.mark.parametrize(
    ('name', 'options', 'lr'),
    [
        ('custom/resnet_112px.py', {}, 0.016),
        ('custom/swin_112px.py', {}, 0.004),
        ('custom/swin_112px.py', dict(train_cfg__max_epochs=75), 0.002),
        ('baseline/swin_t.py', {}, 0.004),
        ('custom/swin_112px.py', dict(custom_hooks=[dict(type='PretrainedBackboneHook', checkpoint='a.pth')]), 0.001),
        ('custom/swin_112px.py', dict(model__backbone__init_cfg=dict(type='Pretrained', checkpoint='a.pth')), 0.001),
    ],
)
def test_the_lr_is_adamws_for_a_long_run_or_pretrained_weights_and_higher_for_a_short_one(name, options, lr):
    cfg, said = with_muon(shipped(name), **options)
    assert cfg.optim_wrapper.optimizer == dict(type='MuonAdamW', lr=lr, weight_decay=0.05)
    assert f'The peak LR is {lr:g},' in said


@pytest.mark.parametrize(('auto_scale', 'lr'), [(False, 0.00035 * 1.7), (True, 0.001 * 1.7)])
def test_a_stock_sgd_config_gets_an_lr_for_its_batch_a_decoupled_decay_and_the_hook(auto_scale, lr):
    cfg, said = with_muon(stock('resnet/resnet18_8xb32_in1k.py'), auto_scale_lr__enable=auto_scale)
    assert cfg.optim_wrapper.optimizer == dict(type='MuonAdamW', lr=pytest.approx(lr), weight_decay=0.05)
    assert cfg.auto_scale_lr.enable == auto_scale and 'weight decay is 0.05' in said
    assert cfg.custom_hooks == [dict(type='MuonHook')] and 'mmet' in cfg.custom_imports.imports


def test_the_floor_and_the_cap_keep_their_share_of_the_lr_and_the_flag_overrules_it():
    cfg, _ = with_muon(shipped('custom/resnet_112px.py'), train_cfg__max_lr=0.006)
    assert (cfg.param_scheduler[1].eta_min, cfg.train_cfg.max_lr) == pytest.approx((4e-6, 0.024))
    set_lr(cfg, 0.002, auto_scale=False)
    assert (configured_lr(cfg), cfg.train_cfg.max_lr) == pytest.approx((0.002, 0.003))


@pytest.mark.parametrize('name', ['et++/swin_t', 'mae/vit_b_finetune'])
def test_each_parameter_keeps_its_decay_and_its_share_of_the_lr(name):
    cfg = tiny_config(name)
    cfg.optim_wrapper.type = 'OptimWrapper'
    model, found = build_model(cfg), []
    for config in (cfg, with_muon(copy.deepcopy(cfg))[0]):
        with DefaultScope.overwrite_default_scope('mmpretrain'):
            optimizer = build_optim_wrapper(model, config.optim_wrapper).optimizer
        found.append([(round(g['lr'] / configured_lr(config), 9), g['weight_decay']) for g in optimizer.param_groups])
    assert isinstance(optimizer, MuonAdamW) and found[0] == found[1] and len(set(found[0])) > 1


@pytest.mark.parametrize(('arguments', 'lr'), [(dict(epochs=75), 0.002), (dict(loads_weights=True), 0.001)])
def test_the_lr_goes_by_what_the_flags_will_make_of_the_run(arguments, lr):
    cfg = shipped('custom/swin_112px.py')
    said = ' '.join(use_optimizer(cfg, 'muon', **arguments))
    assert configured_lr(cfg) == lr and ('On pretrained' in said) == ('loads_weights' in arguments)


def saved_weights(path, rms):
    """Most matrices have this RMS. The norms, the depthwise kernels and the head do not count."""
    state = {f'backbone.{n}.weight': torch.full((4, 4, 3, 3), -rms) for n in range(2)}
    state.update({f'backbone.{n}.other': torch.full(shape, 9.0) for n, shape in enumerate([(4,), (4, 1, 3, 3)] * 2)})
    state.update({f'head.{n}.weight': torch.ones(4, 4) for n in range(3)}, **{'backbone.stem': torch.ones(4, 3)})
    torch.save(dict(state_dict=state, meta=dict(epoch=1, iter=1)), path)
    return str(path)


@pytest.mark.parametrize(('rms', 'lr'), [(0.25, 1.8e-3), (0.08, 7.1e-4), (0.016, 1.4e-4)])
@pytest.mark.parametrize('key', ['custom_hooks', 'model__backbone__init_cfg'])
def test_without_an_adam_lr_that_of_pretrained_weights_follows_their_size(tmp_path, key, rms, lr):
    file = saved_weights(tmp_path / 'a.pth', rms)
    hooks = [dict(type='PretrainedBackboneHook', checkpoint=file)]
    value = hooks if key == 'custom_hooks' else dict(type='Pretrained', checkpoint=file)
    cfg, said = with_muon(shipped('custom/pretrained.py'), **{key: value})
    assert configured_lr(cfg) == lr and f'RMS is {rms:g}' in said


def test_weights_that_are_not_read_get_a_low_lr_and_the_assumption_is_stated():
    init_cfg = dict(type='Pretrained', checkpoint='torchvision://resnet18')
    cfg, said = with_muon(shipped('custom/pretrained.py'), model__backbone__init_cfg=init_cfg)
    assert configured_lr(cfg) == 1.8e-4 and 'assumed RMS of 0.02' in said


@pytest.mark.parametrize(
    ('resume', 'name', 'lr'), [(True, 'a.pth', 7.1e-4), (False, 'gone.pth', 7.1e-4), (False, 'a.pth', 1.8e-3)]
)
def test_only_a_run_that_goes_on_measures_its_own_checkpoint(tmp_path, resume, name, lr):
    (tmp_path / 'run').mkdir()
    (tmp_path / 'run' / 'last_checkpoint').write_text(saved_weights(tmp_path / 'run' / 'epoch_1.pth', 0.08))
    saved_weights(tmp_path / 'a.pth', 0.25)
    hooks = [dict(type='PretrainedBackboneHook', checkpoint=str(tmp_path / name))]
    cfg, _ = with_muon(shipped('custom/pretrained.py'), custom_hooks=hooks, resume=resume, work_dir=f'{tmp_path}/run')
    assert configured_lr(cfg) == lr


def test_a_second_time_changes_nothing():
    cfg, _ = with_muon(stock('resnet/resnet18_8xb32_in1k.py'))
    once = cfg.to_dict()
    assert with_muon(cfg)[1] == '' and cfg.to_dict() == once


def test_another_name_and_several_optimizers_are_refused():
    cfg = shipped('custom/resnet_112px.py')
    with pytest.raises(SetupError, match="not 'lion'"):
        list(use_optimizer(cfg, 'lion'))
    cfg.optim_wrapper = dict(generator=cfg.optim_wrapper, critic=cfg.optim_wrapper)
    with pytest.raises(SetupError, match='several'):
        with_muon(cfg)


@pytest.mark.parametrize(
    ('name', 'options', 'early'),
    [
        ('custom/resnet_112px.py', {}, True),
        ('custom/resnet_112px.py', dict(train_cfg__early_large_batch=False), False),
        ('custom/resnet_112px.py', dict(train_cfg__curriculum='baseline'), None),
        ('et++/swin_t.py', {}, None),
    ],
)
def test_a_curriculum_with_a_small_batch_gets_the_early_large_batch(name, options, early):
    assert with_muon(shipped(name), **options)[0].train_cfg.get('early_large_batch') is early


@pytest.mark.parametrize('name', ['resnet_112px', 'swin_112px', 'resnet50_224px', 'swin_t_224px', 'convnext_t_224px'])
def test_a_shipped_muon_config_is_what_the_flag_makes_of_its_base(name):
    ours, cfg = shipped(f'custom/{name}_muon.py'), shipped(f'custom/{name}.py')
    list(use_optimizer(cfg, 'muon', ours.train_cfg.max_epochs))
    assert ours.optim_wrapper == cfg.optim_wrapper and ours.train_cfg.early_large_batch is True


@pytest.mark.parametrize(
    ('study', 'epochs', 'rms'), [('resnet18', '2', 0.25), ('resnet18', '8', 0.25), ('dinov2', '2', 0.016)]
)
def test_the_lr_for_pretrained_weights_is_among_the_best_of_each_committed_sweep(tmp_path, study, epochs, rms):
    rows = csv.DictReader((REPO / 'docs/muon-lr.csv').read_text(encoding='utf-8').splitlines())
    swept = [row for row in rows if (row['study'], row['epochs']) == (study, epochs) and row['muon_lr'] != 'own']
    top1 = {float(row['muon_lr']): float(row['top1']) for row in swept}
    hooks = [dict(type='PretrainedBackboneHook', checkpoint=saved_weights(tmp_path / 'a.pth', rms))]
    lr = configured_lr(with_muon(shipped('custom/pretrained.py'), custom_hooks=hooks)[0])
    (nearest,) = (tried for tried in top1 if tried == pytest.approx(lr, rel=0.2))
    assert min(top1) < nearest < max(top1) and top1[nearest] > max(top1.values()) - 1

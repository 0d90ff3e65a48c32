"""SwinV2, TinyViT and HiViT: the stock models at full size, and cheaper in proportion below it."""

import copy

import pytest
import torch
from mmengine.runner import Runner
from mmpretrain.registry import MODELS
from torch.utils.flop_counter import FlopCounterMode

from mmet.compat.attention import math_attention
from mmet.errors import SetupError
from tests.engine.tiny import tiny_config

V2 = dict(embed_dims=8, depths=[2, 2, 2, 2], num_heads=[1, 2, 2, 4], extra_norm_every_n_blocks=0)
TINYVIT = dict(channels=[8, 8, 16, 16], num_heads=[1, 2, 2, 4], depths=[1, 1, 2, 1])
TWINS = {
    'swinv2': dict(type='SwinTransformerV2', arch=V2, img_size=128, window_size=4),
    'swinv2-wide': dict(type='SwinTransformerV2', arch=V2, img_size=128, window_size=[8, 8, 8, 4]),
    'swinv2-padded': dict(type='SwinTransformerV2', arch=V2, img_size=128, window_size=6, pad_small_map=True),
    'tinyvit': dict(type='TinyViT', arch=TINYVIT, img_size=(128, 128), window_size=[4, 4, 8, 4]),
    'tinyvit-maps': dict(
        type='TinyViT', arch=TINYVIT, img_size=(128, 128), out_indices=[2, 3], gap_before_final_norm=False
    ),
    'hivit': dict(
        type='HiViT', arch=dict(embed_dims=16, depths=[1, 1, 7], num_heads=2), img_size=128, rpe=True, out_indices=[6]
    ),
}


def build(config, prefix=''):
    return MODELS.build(dict(copy.deepcopy(config), type=prefix + config['type'], drop_path_rate=0.0))


@pytest.mark.parametrize('name', TWINS)
def test_at_full_size_it_is_the_stock_model(name):
    torch.manual_seed(0)
    stock, ours, images = build(TWINS[name]), build(TWINS[name], 'Adaptive'), torch.randn(2, 3, 128, 128)
    for parameter in stock.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    assert list(ours.state_dict()) == list(stock.state_dict())
    ours.load_state_dict(stock.state_dict())
    for training in (True, False):
        stock.train(training), ours.train(training)
        torch.testing.assert_close(ours(images), stock(images), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize('name', ['swinv2', 'swinv2-wide', 'tinyvit', 'hivit'])
def test_a_small_input_trains_every_bias_and_saves_its_share(name):
    model, flops = build(TWINS[name], 'Adaptive'), {}
    for size in (128, 64):
        with FlopCounterMode(display=False) as counter, math_attention():
            features = model(torch.randn(32 if 'swinv2' in name else 2, 3, size, size))[-1]
        flops[size] = counter.get_total_flops()
    assert flops[128] / flops[64] > 3.7
    (features * torch.randn_like(features)).sum().backward()
    assert all(parameter.grad is not None for parameter in model.parameters())
    tables = [value for key, value in model.named_parameters() if key.endswith(('attention_biases', 'bias_table'))]
    assert all(table.grad.count_nonzero() == table.numel() for table in tables)


def timm_vit(**options):
    return dict(
        type='TIMMBackbone', model_name='test_vit', img_size=224, features_only=True, out_indices=(2,), **options
    )


def curriculum_runner(work_dir, backbone, width, size):
    pipeline = [dict(type='LoadTiny'), dict(type='Resize', scale=size), dict(type='LanczosLowFreqResize')]
    return Runner.from_cfg(
        tiny_config(
            work_dir,
            model__backbone=dict(backbone, _delete_=True),
            model__head__in_channels=width,
            train_cfg=dict(curriculum='et++', final_size=size),
            train_dataloader__dataset__pipeline=[*pipeline, dict(type='PackInputs')],
        )
    )


@pytest.mark.parametrize(('patch', 'sizes'), [(14, (98, 154, 224)), (16, (96, 160, 224))])
def test_a_timm_vit_gets_multiples_of_its_patch(tmp_path, patch, sizes):
    loop = curriculum_runner(tmp_path, timm_vit(patch_size=patch, dynamic_img_size=True), 64, 224).train_loop
    assert loop.plan.curriculum.sizes == sizes
    loop.check_sizes(sizes)


@pytest.mark.parametrize(
    ('backbone', 'width', 'size', 'advice'),
    [
        (timm_vit(dynamic_img_size=False), 64, 224, 'dynamic_img_size=True'),
        (TWINS['swinv2'], 64, 128, 'type=AdaptiveSwinTransformerV2'),
    ],
)
def test_a_model_of_one_size_is_refused_with_the_setting_that_frees_it(tmp_path, backbone, width, size, advice):
    with pytest.raises(SetupError, match=f'Set model.backbone.{advice}'):
        curriculum_runner(tmp_path, backbone, width, size).train()
    key, value = advice.split('=')
    loop = curriculum_runner(tmp_path, {**backbone, key: value == 'True' or value}, width, size).train_loop
    loop.check_sizes(loop.plan.curriculum.sizes)

"""What the flags do to pipelines: equivalents, the fast path, other shapes and one channel."""

import numpy as np
import pytest
import torch
from mmengine.dataset import Compose
from mmengine.registry import DefaultScope
from mmpretrain.datasets.transforms import RandomErasing
from mmpretrain.registry import TRANSFORMS
from PIL import Image

from mmet.curriculum import SampleStage, use_stage
from mmet.engine.config.adapt import add_curriculum
from mmet.engine.config.adapt.fast import use_fast_path
from mmet.engine.config.adapt.pipeline import find_final_size
from mmet.engine.config.reading import load_config
from tests.engine.config.ordinary import train, write_config, write_data
from tests.engine.config.test_adapt import RESNET, SWIN, steps
from tests.engine.stock_configs import shipped, stock


@pytest.fixture(scope='module')
def photo(tmp_path_factory):
    path = tmp_path_factory.mktemp('photo') / 'photo.jpg'
    coarse = np.random.RandomState(0).randint(0, 256, (9, 12, 3), np.uint8)
    Image.fromarray(coarse).resize((330, 270), Image.BICUBIC).save(path, quality=95)
    return str(path)


def output(pipeline, photo, stage=None, seed=0):
    with DefaultScope.overwrite_default_scope('mmpretrain'), use_stage(stage):
        compose = Compose(pipeline)
        np.random.seed(seed)
        return compose(dict(img_path=photo, gt_label=0))['inputs'].float()


@pytest.mark.parametrize('name', [SWIN, RESNET])
def test_equivalents_draw_the_stock_samples(photo, name):
    cfg = stock(name)
    for step in cfg.train_dataloader.dataset.pipeline:
        step.update({'mode': 'const', 'erase_prob': 0.9} if step.type == 'RandomErasing' else {})
    before = cfg.train_dataloader.dataset.to_dict()['pipeline']
    changes = ' '.join(add_curriculum(cfg, 'baseline'))
    assert 'RandomFlip becomes FastRandomFlip' in changes
    assert ('RandomResizedCrop' in steps(cfg)) == (name == RESNET)  # Its crop resizes with OpenCV.
    for seed in range(8):
        ours = output(cfg.train_dataloader.dataset.pipeline, photo, seed=seed)
        assert (ours - output(before, photo, seed=seed)).abs().mean() < 1


def test_what_is_not_stock_stays(monkeypatch):
    monkeypatch.setitem(TRANSFORMS.module_dict, 'RandomErasing', type('RandomErasing', (RandomErasing,), {}))
    cfg = stock(SWIN)
    cfg.train_dataloader.dataset.pipeline[0]['to_float32'] = True
    cfg.train_dataloader.dataset.pipeline.insert(3, dict(type='MyBlur'))
    add_curriculum(cfg, 'et++')
    assert steps(cfg)[:2] + steps(cfg)[3::3] == ['LoadImageFromFile', 'RandomResizedCrop', 'MyBlur', 'RandomErasing']


@pytest.mark.parametrize('name', ['et++/swin_t.py', 'et/swin_t.py', 'ablation/swin_t_et_downsample.py', SWIN])
def test_fast_gives_the_shipped_fast_pipeline(name):
    cfg, fast = stock(name) if name == SWIN else shipped(name), shipped('et++/swin_t_fast.py')
    if name == SWIN:
        add_curriculum(cfg, 'et++')
    use_fast_path(cfg)
    assert steps(cfg) == steps(fast)
    assert not cfg.data_preprocessor.get('low_freq_crop')
    assert use_fast_path(cfg) == ['Nothing: the config is on the fast path already.']


@pytest.mark.parametrize(
    'name, shrinking',
    [
        (RESNET, 0),
        ('resnest/resnest50_32xb64_in1k.py', 3),  # RandAugment comes before the crop.
        ('efficientnet/efficientnet-b1_8xb32_in1k.py', 2),  # A crop with no fast form.
        ('spark/benchmarks/convnextv2-tiny_8xb256-coslr-300e_in1k.py', None),  # Pillow images
    ],
)
def test_fast_works_on_any_stock_pipeline(photo, name, shrinking):
    cfg = load_config(f'mmpretrain::{name}', curriculum='et++', fast=True)
    pipeline = cfg.train_dataloader.dataset.pipeline
    assert output(pipeline, photo, SampleStage(96, cfg.train_cfg.final_size)).shape == (3, 96, 96)
    assert shrinking is None or 'LowFreq' in steps(cfg)[shrinking]


def test_fast_without_a_curriculum_keeps_the_size_and_the_crops_range(photo):
    cfg = stock(RESNET)
    cfg.train_dataloader.dataset.pipeline[1].update(scale=(64, 32), crop_ratio_range=(0.5, 1.0))
    assert 'add --curriculum' in use_fast_path(cfg)[-1]
    assert cfg.train_pipeline[0].crop_ratio_range == (0.5, 1.0)
    assert output(cfg.train_pipeline, photo).shape == (3, 64, 32)


@pytest.mark.parametrize(
    'crop',
    [
        [dict(type='Resize', scale=(32, 64))],
        [dict(type='CenterCrop', crop_size=(32, 64))],
        [dict(type='Resize', scale=24), dict(type='Pad', size=(32, 64))],
        [dict(type='Resize', scale=(32, 64)), dict(type='RandomCrop', crop_size=(64, 32), padding=2)],
        [dict(type='RandomResizedCrop', scale=(64, 32), backend='pillow')],
        [dict(type='NumpyToPIL'), dict(type='torchvision/Resize', size=(64, 32)), dict(type='PILToNumpy')],
    ],
)
def test_the_final_size_is_the_height_and_the_width_that_come_out(photo, crop):
    cfg = stock(RESNET)
    cfg.train_dataloader.dataset.pipeline[1:2] = crop
    assert find_final_size(cfg) == output(cfg.train_dataloader.dataset.pipeline, photo).shape[1:] == (64, 32)
    add_curriculum(cfg, 'et++')
    stage = SampleStage(16, 32, shape=(32, 16), final_shape=(64, 32))
    assert output(cfg.train_pipeline, photo, stage).shape == (3, 32, 16)
    use_fast_path(cfg)
    assert output(cfg.train_pipeline, photo, stage).shape == (3, 32, 16)


@pytest.mark.parametrize(
    'changes, flags',
    [
        ('', dict(curriculum='et++', fast=True)),
        ("train_pipeline[2:2] = [dict(type='ColorJitter', saturation=0.1), dict(type='RandomErasing')]", {}),
    ],
)
def test_a_one_channel_model_trains_and_validates_on_colour_files(tmp_path, changes, flags):
    root = write_data(tmp_path / 'data')
    runner = train(write_config(tmp_path, changes), {'model.backbone.in_channels': 1}, data_root=root, **flags)
    assert 'val/accuracy/top1' in runner.message_hub.log_scalars
    assert runner.model.data_preprocessor.mean.item() == pytest.approx(0.299 * 90 + 0.587 * 100 + 0.114 * 110)


@pytest.mark.parametrize(
    'extra', [[], [dict(type='Lighting', eigval=[0.0] * 3, eigvec=np.eye(3).tolist(), to_rgb=False)]]
)
def test_one_channel_is_pillows_grey(photo, extra):
    options = {'model.backbone.in_channels': 1, 'data_preprocessor.mean': [110], 'data_preprocessor.std': [60]}
    options['test_dataloader.dataset.pipeline'] = [dict(type='LoadImage'), *extra, dict(type='PackInputs')]
    cfg = load_config('custom/resnet_112px.py', options)
    grey = torch.tensor(np.array(Image.open(photo).convert('RGB').convert('L')))
    assert (output(cfg.test_dataloader.dataset.pipeline, photo) - grey[None]).abs().mean() < 0.5
    assert output(cfg.train_dataloader.dataset.pipeline, photo).shape == (1, 112, 112)

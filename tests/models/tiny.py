"""The shipped models, narrowed so that a test can train them."""

import copy
from functools import cache
from pathlib import Path

import torch
from mmengine.config import Config
from mmengine.optim import build_optim_wrapper
from mmengine.registry import DefaultScope
from mmpretrain.structures import DataSample

from mmet.engine.planning.settings import build_model

CONFIGS = Path(__file__).resolve().parents[2] / 'configs'

WIDTHS = (8, 16, 64, 32)
DEPTHS = (1, 2, 2, 1)
_VIT = dict(embed_dims=32, num_layers=2, num_heads=2, feedforward_channels=64)
# Each ends 32 channels wide.
TINY = {
    'ResNet': dict(stem_channels=8, base_channels=1),
    'ConvNeXt': dict(arch=dict(channels=WIDTHS, depths=DEPTHS)),
    'VisionTransformer': dict(arch=_VIT),
    'AdaptiveMAEViT': dict(arch=_VIT),
    'AdaptiveSwinTransformer': dict(arch=dict(embed_dims=4, depths=(2, 2, 2, 2), num_heads=(1, 2, 2, 4))),
    'CSWinTransformer': dict(arch=dict(embed_dims=WIDTHS, depths=DEPTHS, num_heads=(2, 2, 4, 4))),
    'PyramidVisionTransformerV1': dict(arch=dict(embed_dims=WIDTHS, depths=DEPTHS, num_heads=(1, 2, 2, 4))),
    'CAFormer': dict(arch=dict(embed_dims=WIDTHS, depths=DEPTHS)),
}
FAMILIES = [
    *(f'et++/{name}' for name in ('resnet50', 'convnext_t', 'deit_t', 'pvt_t', 'swin_t', 'cswin_t', 'caformer_s18')),
    'mae/vit_b_hog',
]


@cache
def _parse(name):
    return Config.fromfile(CONFIGS / f'{name}.py').to_dict()


def shipped(name):
    """A shipped config, by its path under configs/ without the ending."""
    return Config(copy.deepcopy(_parse(name)))


def tiny_config(name):
    """A shipped config with a narrow, shallow model."""
    cfg = shipped(name)
    cfg.model.backbone.update(TINY[cfg.model.backbone.type])
    if cfg.model.type == 'AdaptiveMAE':
        cfg.model.neck.update(embed_dim=32, decoder_embed_dim=32, decoder_depth=1, decoder_num_heads=2)
    else:
        cfg.model.head.in_channels = 32
    return cfg


def initialised(cfg):
    with DefaultScope.overwrite_default_scope('mmpretrain'):
        model = build_model(cfg)
        model.init_weights()
    return model


def cpu_optimizer(cfg, model):
    """The config's optimizer and parameter groups, without mixed precision."""
    with DefaultScope.overwrite_default_scope('mmpretrain'):
        return build_optim_wrapper(model, {**cfg.optim_wrapper, 'type': 'OptimWrapper'})


def random_batch(size, count=2):
    images = torch.randint(256, (count, 3, size, size), dtype=torch.uint8)
    return dict(inputs=images, data_samples=[DataSample().set_gt_label(i) for i in range(count)])


def without_drop_path(cfg):
    """Stochastic depth would leave some blocks without gradient in a batch of two."""
    if 'drop_path_rate' in cfg.model.backbone:
        cfg.model.backbone.drop_path_rate = 0.0
    return cfg


def train_at(model, optimizer, size):
    """Take one optimizer step. Return the loss, and the names of the parameters that had no gradient."""
    data = model.data_preprocessor(random_batch(size), training=True)
    loss = model(**data, mode='loss')['loss']
    optimizer.backward(loss)
    trained = ((name, p.grad) for name, p in model.named_parameters() if p.requires_grad)
    idle = [name for name, grad in trained if grad is None or not grad.any()]
    optimizer.step()
    optimizer.zero_grad()
    return loss.item(), idle

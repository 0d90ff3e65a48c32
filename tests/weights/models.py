"""Tiny backbones, and checkpoints of them."""

import torch
from mmpretrain.registry import MODELS

SWIN_ARCH = dict(embed_dims=8, depths=[2, 2, 2, 2], num_heads=[1, 2, 2, 4])
VIT_ARCH = dict(embed_dims=16, num_layers=4, num_heads=2, feedforward_channels=64)

SWIN = dict(type='AdaptiveSwinTransformer', arch=SWIN_ARCH, drop_path_rate=0.0)
VIT = dict(type='VisionTransformer', arch=VIT_ARCH, img_size=64)
RESNET = dict(type='ResNet', depth=18, stem_channels=4, base_channels=4)
CONVNEXT = dict(type='ConvNeXt', arch=dict(depths=[1, 1, 1, 1], channels=[4, 8, 8, 16]))


def randomize(module, seed=0):
    """Give every tensor, norms and biases too, a value that no initialiser would."""
    generator = torch.Generator().manual_seed(seed)
    for key, tensor in module.state_dict().items():
        if tensor.is_floating_point():
            noise = torch.randn(tensor.shape, generator=generator)
            if tensor.ndim > 1:
                tensor.copy_(noise / tensor[0].numel() ** 0.5)
            else:
                tensor.copy_(0.1 * noise + key.endswith(('weight', 'running_var')))
    module.eval()
    return module


def pretrain(backbone_cfg, path):
    """Save a classifier's checkpoint around a random backbone, and return the backbone."""
    backbone = randomize(MODELS.build(backbone_cfg))
    state = {f'backbone.{key}': tensor for key, tensor in backbone.state_dict().items()}
    torch.save({'state_dict': {**state, 'head.fc.weight': torch.ones(19167, 1)}}, path)
    return backbone


def same_tensors(source, target):
    """Whether ``target`` holds each of the tensors of ``source``."""
    state = target.state_dict()
    return all(torch.equal(tensor, state[key]) for key, tensor in source.state_dict().items())

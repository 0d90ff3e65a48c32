"""The key layouts of MMDetection's and MMSegmentation's own backbones, where they differ from ours."""

from __future__ import annotations

import torch
from torch import nn

from .families import PVT, family_of
from .reading import State
from .renaming import Rule, rename


def to_mmseg_vit(state: State) -> State:
    """mmseg's ViT attends with ``nn.MultiheadAttention``, which packs q, k and v as MMPretrain does."""
    return rename(state, [(r'\.attn\.qkv\.', '.attn.attn.in_proj_'), (r'\.attn\.proj\.', '.attn.attn.out_proj.')])


def from_mmseg_vit(state: State) -> State:
    block = r'^(layers\.\d+\.attn)\.attn\.'
    return rename(state, [(block + 'in_proj_', r'\1.qkv.'), (block + r'out_proj\.', r'\1.proj.')])


def to_mmdet_pvt(state: State) -> State:
    """mmdet's PVT packs q with kv, has 1×1 convolutions in its MLPs, and has no class token or final norm."""
    reshaped = {}
    for key, tensor in state.items():
        if '.attn.q.' in key:
            tensor = torch.cat([tensor, state[key.replace('.q.', '.kv.')]])
        elif '.mlp.' in key and tensor.ndim == 2:
            tensor = tensor[..., None, None]
        elif key == 'stages.3.pos_embed':
            tensor = tensor[:, 1:]
        if '.attn.kv.' not in key and not key.startswith(('norm3.', 'stages.3.cls_token')):
            reshaped[key] = tensor
    # A stage is [patch embedding, [position embedding, *blocks], norm].
    rules: list[Rule] = [
        (r'^stages\.', 'layers.'),
        (r'\.embed\.proj\.', '.0.projection.'),
        (r'\.embed\.norm\.', '.0.norm.'),
        (r'\.pos_embed$', '.1.0.pos_embed'),
        (r'\.blocks\.(\d+)\.', lambda match: f'.1.{int(match[1]) + 1}.'),
        (r'\.attn\.q\.', '.attn.attn.in_proj_'),
        (r'\.attn\.proj\.', '.attn.attn.out_proj.'),
        (r'\.mlp\.fc1\.', '.ffn.layers.0.'),
        (r'\.mlp\.fc2\.', '.ffn.layers.3.'),
    ]
    return rename(reshaped, rules)


def in_layout_of(backbone: nn.Module, state: State) -> State:
    """Give a backbone's tensors the names that they have in ``backbone``, whichever toolbox it is from."""
    if 'layers.0.attn.attn.in_proj_weight' in state.keys() - backbone.state_dict().keys():
        state = from_mmseg_vit(state)
    if _is_a(backbone, 'mmseg', 'VisionTransformer'):
        return to_mmseg_vit(state)
    if _is_a(backbone, 'mmdet', 'PyramidVisionTransformer') and family_of(state) is PVT:
        return to_mmdet_pvt(state)
    return state


def _is_a(backbone: nn.Module, toolbox: str, name: str) -> bool:
    """``isinstance``, without importing the toolbox."""
    return any(base.__module__.startswith(f'{toolbox}.') and base.__name__ == name for base in type(backbone).__mro__)

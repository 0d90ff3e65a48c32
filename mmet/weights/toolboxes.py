"""The key layouts of MMDetection's and MMSegmentation's own backbones, where they differ from ours."""

from __future__ import annotations

from torch import nn

from .reading import State
from .renaming import rename


def to_mmseg_vit(state: State) -> State:
    """mmseg's ViT attends with ``nn.MultiheadAttention``, which packs q, k and v as MMPretrain does."""
    return rename(
        state, [(r'\.attn\.qkv\.', '.attn.attn.in_proj_'), (r'\.attn\.proj\.', '.attn.attn.out_proj.')]
    )


def from_mmseg_vit(state: State) -> State:
    block = r'^(layers\.\d+\.attn)\.attn\.'
    return rename(state, [(block + 'in_proj_', r'\1.qkv.'), (block + r'out_proj\.', r'\1.proj.')])


def in_layout_of(backbone: nn.Module, state: State) -> State:
    """Give a backbone's tensors the names that they have in ``backbone``, whichever toolbox it is from."""
    state = from_mmseg_vit(state)
    if _is_a(backbone, 'mmseg', 'VisionTransformer'):
        return to_mmseg_vit(state)
    return state


def _is_a(backbone: nn.Module, toolbox: str, name: str) -> bool:
    """``isinstance``, without importing the toolbox."""
    return any(
        base.__module__.startswith(f'{toolbox}.') and base.__name__ == name for base in type(backbone).__mro__
    )

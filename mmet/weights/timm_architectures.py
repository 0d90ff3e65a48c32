"""The timm model that has a place for some weights, worked out from their shapes."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

from .families import CAFORMER, CONVNEXT, DEIT, RESNET, SWIN, family_of
from .reading import State

#: A name for ``timm.create_model``, and its arguments.
Architecture = tuple[str, dict[str, Any]]

_HEAD_WIDTH = 64  # Of a ViT's attention heads. No tensor's shape tells.


def timm_architecture(backbone: State, heads: int | None = None) -> Architecture | None:
    """For a backbone's tensors in our layout; None if timm has no such family. ``heads`` are a ViT's."""
    family = family_of(backbone)
    try:
        if family is DEIT:
            return _vit(backbone, heads)
        return _FAMILIES[family.name](backbone) if family else None
    except (KeyError, IndexError):
        return None


def _count(state: State, prefix: str) -> int:
    return len({match[1] for key in state if (match := re.match(re.escape(prefix) + r'(\d+)\.', key))})


def _named(sizes: Mapping[str, tuple], size: tuple, names: tuple[str, ...], **more: Any) -> Architecture:
    """timm's own name for a size that it has. Any other size is the first one with arguments."""
    name = next((name for name in sizes if sizes[name] == size), None)
    return name or next(iter(sizes)), {**({} if name else dict(zip(names, size))), **more}


def _resnet(state: State) -> Architecture:
    stages = [f'layer{number}.' for number in range(1, 5) if f'layer{number}.0.conv1.weight' in state]
    layers = tuple(_count(state, stage) for stage in stages) + (0,) * (4 - len(stages))
    is_bottleneck = 'layer1.0.conv3.weight' in state
    last = '0.conv3.weight' if is_bottleneck else '0.conv2.weight'
    channels = [len(state[stage + last]) // (4 if is_bottleneck else 1) for stage in stages]
    more: dict[str, Any] = {}
    if channels != [64, 128, 256, 512]:
        more['channels'] = (*channels, *channels[-1:] * (4 - len(stages)))
    width, group = state['layer1.0.conv2.weight'].shape[:2]
    if is_bottleneck and (width, group) != (channels[0], channels[0]):
        more.update(cardinality=width // group, base_width=group * 64 // channels[0])
    basic = dict(resnet18=((2, 2, 2, 2),), resnet34=((3, 4, 6, 3),))
    deep = dict(resnet50=((3, 4, 6, 3),), resnet101=((3, 4, 23, 3),), resnet152=((3, 8, 36, 3),))
    return _named(deep if is_bottleneck else basic, (layers,), ('layers',), **more)


def _convnext(state: State) -> Architecture:
    stages = [f'stages.{number}.' for number in range(_count(state, 'stages.'))]
    size = tuple(_count(state, stage) for stage in stages), tuple(len(state[f'{s}0.norm.weight']) for s in stages)
    kind = 'convnextv2' if 'stages.0.0.grn.gamma' in state else 'convnext'
    sizes = {
        f'{kind}_{name}': ((3, 3, depth, 3), (width, 2 * width, 4 * width, 8 * width))
        for name, depth, width in (('tiny', 9, 96), ('small', 27, 96), ('base', 27, 128), ('large', 27, 192))
    }
    patch = state['downsample_layers.0.0.weight'].shape[-1]
    return _named(sizes, size, ('depths', 'dims'), **({} if patch == 4 else dict(patch_size=patch)))


def _swin(state: State) -> Architecture:
    stages = [f'stages.{number}.blocks.' for number in range(_count(state, 'stages.'))]
    tables = [state[f'{stage}0.attn.w_msa.relative_position_bias_table'] for stage in stages]
    width, _, patch, _ = state['patch_embed.projection.weight'].shape
    depths, heads = tuple(_count(state, stage) for stage in stages), tuple(table.shape[1] for table in tables)
    size = width, depths, heads, patch, (math.isqrt(len(tables[0])) + 1) // 2
    sizes = {
        f'swin_{name}_patch4_window7_224': (32 * n, (2, 2, depth, 2), (n, 2 * n, 4 * n, 8 * n), 4, 7)
        for name, depth, n in (('tiny', 6, 3), ('small', 18, 3), ('base', 18, 4), ('large', 18, 6))
    }
    return _named(sizes, size, ('embed_dim', 'depths', 'num_heads', 'patch_size', 'window_size'))


def _vit(state: State, heads: int | None) -> Architecture:
    width, _, patch, _ = state['patch_embed.projection.weight'].shape
    ratio = len(state['layers.0.ffn.layers.0.0.weight']) / width
    size = width, _count(state, 'layers.'), heads or max(width // _HEAD_WIDTH, 1), patch, ratio
    pattern, usual_patch, first = 'vit_{}_patch16_224', 16, 0
    if 'layers.0.attn.gamma1.weight' in state:
        pattern, usual_patch, first = 'vit_{}_patch14_dinov2', 14, 1
    elif 'dist_token' in state:
        pattern = 'deit_{}_distilled_patch16_224'
    table = (('tiny', 3, 12), ('small', 6, 12), ('base', 12, 12), ('large', 16, 24))
    table = table[:3] if 'dist_token' in state else table[first:]  # type: ignore[assignment]
    sizes = {pattern.format(name): (_HEAD_WIDTH * n, depth, n, usual_patch, 4) for name, n, depth in table}
    more: dict[str, Any] = {} if 'layers.0.attn.qkv.bias' in state else dict(qkv_bias=False)
    if 'ln2.weight' in state:
        more['global_pool'] = 'avg'
    return _named(sizes, size, ('embed_dim', 'depth', 'num_heads', 'patch_size', 'mlp_ratio'), **more)


def _caformer(state: State) -> Architecture:
    stages = [f'stages.{number}.blocks.' for number in range(4)]
    size = tuple(_count(state, stage) for stage in stages), tuple(len(state[f'{s}0.norm1.weight']) for s in stages)
    sizes = dict(
        caformer_s18=((3, 3, 9, 3), (64, 128, 320, 512)),
        caformer_s36=((3, 12, 18, 3), (64, 128, 320, 512)),
        caformer_m36=((3, 12, 18, 3), (96, 192, 384, 576)),
    )
    return _named(sizes, size, ('depths', 'dims'))


_FAMILIES: dict[str, Callable[[State], Architecture]] = {
    RESNET.name: _resnet,
    CONVNEXT.name: _convnext,
    SWIN.name: _swin,
    CAFORMER.name: _caformer,
}

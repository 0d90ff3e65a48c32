"""The model families, told apart by their keys, and the way from the authors' key layout to ours."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from .reading import State
from .renaming import Rule


@dataclass(frozen=True)
class Family:
    """An architecture in all of its sizes.

    Args:
        name: Its name in messages.
        our_key: A key that only this family's backbones have.
        authors_key: The same in the authors' layout.
        rules: From the authors' keys to ours. The head's begin with ``head.``; all others are the backbone's.
    """

    name: str
    our_key: str
    authors_key: str
    rules: Sequence[Rule]


_FINAL_NORM = (r'^norm\.', 'norm3.')
_HEAD = (r'^head\.', 'head.fc.')
_MMCV_LAYERS = (
    (r'^patch_embed\.proj\.', 'patch_embed.projection.'),
    (r'\.mlp\.fc1\.', '.ffn.layers.0.0.'),
    (r'\.mlp\.fc2\.', '.ffn.layers.1.'),
)


def _counted_from_one(name: str, inside_stage: str) -> Rule:
    """Return the rule that makes ``{name}1`` into ``stages.0.{inside_stage}``, and so on."""
    return rf'^{name}(\d)\b', lambda match: f'stages.{int(match[1]) - 1}.{inside_stage}'


RESNET = Family(
    'ResNet',
    'layer1.0.conv1.weight',
    'layer1.0.conv1.weight',
    [(r'\.se\.fc(\d)\.', r'.se_layer.conv\1.conv.'), (r'^fc\.', 'head.fc.')],
)

CONVNEXT = Family(
    'ConvNeXt',
    'stages.0.0.depthwise_conv.weight',
    'stages.0.0.pwconv1.weight',
    [(r'\.dwconv\.', '.depthwise_conv.'), (r'\.pwconv', '.pointwise_conv'), _FINAL_NORM, _HEAD],
)

DEIT = Family(
    'DeiT',
    'layers.0.attn.qkv.weight',
    'blocks.0.attn.qkv.weight',
    [
        *_MMCV_LAYERS,
        (r'^blocks\.', 'layers.'),
        (r'\.norm(\d)\.', r'.ln\1.'),
        (r'\.ls1\.gamma', '.attn.gamma1.weight'),
        (r'\.ls2\.gamma', '.ffn.gamma2.weight'),
        (r'^norm\.', 'ln1.'),
        (r'^fc_norm\.', 'ln2.'),
        (r'^(head|head_dist)\.(?=weight$|bias$)', r'head.layers.\1.'),
    ],
)

SWIN = Family(
    'Swin',
    'stages.0.blocks.0.attn.w_msa.relative_position_bias_table',
    'layers.0.blocks.0.attn.relative_position_bias_table',
    [*_MMCV_LAYERS, (r'^layers\.', 'stages.'), (r'\.attn\.', '.attn.w_msa.'), _FINAL_NORM, _HEAD],
)

CSWIN = Family(
    'CSWin',
    'stages.0.blocks.0.attns.0.get_v.weight',
    'stage1.0.attns.0.get_v.weight',
    [
        (r'^stage1_conv_embed\.0\.', 'stages.0.embed.proj.'),
        (r'^stage1_conv_embed\.2\.', 'stages.0.embed.norm.'),
        (r'^merge(\d)\.conv\.', r'stages.\1.embed.proj.'),
        (r'^merge(\d)\.norm\.', r'stages.\1.embed.norm.'),
        _counted_from_one('stage', 'blocks'),
        _FINAL_NORM,
        _HEAD,
    ],
)

PVT = Family(
    'PVT',
    'stages.0.blocks.0.attn.kv.weight',
    'block1.0.attn.kv.weight',
    [
        _counted_from_one('patch_embed', 'embed'),
        _counted_from_one('pos_embed', 'pos_embed'),
        _counted_from_one('block', 'blocks'),
        (r'^cls_token$', 'stages.3.cls_token'),
        _FINAL_NORM,
        _HEAD,
    ],
)

CAFORMER = Family(
    'CAFormer',
    'stages.0.blocks.0.token_mixer.pwconv1.weight',
    'stages.0.0.token_mixer.pwconv1.weight',
    [
        (r'^stages\.(\d)\.', r'stages.\1.blocks.'),
        (r'^downsample_layers\.0\.', 'stem.'),
        (r'^downsample_layers\.(\d)\.', r'stages.\1.downsample.'),
        (r'\.(pre|post)_norm\.', '.norm.'),
        (r'^head\.norm\.', 'head.hidden_norm.'),
        (r'^head\.fc2\.', 'head.fc.'),
        (r'^norm\.', 'head.norm.'),
    ],
)

SWIN_V2 = Family(
    'SwinV2',
    'stages.0.blocks.0.attn.w_msa.logit_scale',
    'layers.0.blocks.0.attn.logit_scale',
    [(r'^layers\.(\d)\.downsample', lambda match: f'layers.{int(match[1]) + 1}.downsample'), *SWIN.rules],
)

DENSENET = Family(
    'DenseNet',
    'stages.0.block.0.norm1.weight',
    'features.denseblock1.denselayer1.norm1.weight',
    [
        (r'^features\.denseblock(\d)\.denselayer(\d+)', lambda m: f'stages.{int(m[1]) - 1}.block.{int(m[2]) - 1}'),
        (r'^features\.transition(\d)', lambda match: f'transitions.{int(match[1]) - 1}'),
        (r'^features\.conv0', 'stem.0'),
        (r'^features\.norm0', 'stem.1'),
        (r'^features\.norm5', 'transitions.3.0'),
    ],
)

FAMILIES = (RESNET, CONVNEXT, DEIT, SWIN, CSWIN, PVT, CAFORMER, SWIN_V2, DENSENET)


def family_of(backbone: State) -> Family | None:
    """Recognise a backbone's tensors in our layout."""
    return next((family for family in FAMILIES if family.our_key in backbone), None)


def authors_family_of(state: State) -> Family | None:
    """Recognise a model's tensors in the authors' layout."""
    return next((family for family in FAMILIES if family.authors_key in state), None)

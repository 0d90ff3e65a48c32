"""One table of the key layouts that weights come in, and the way from any of them to any other.

A layout has rules that lead to the keys of our classifiers. The way back needs none: a model's own keys are put
through the rules of its layout, and meet the file's there.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import torch

from .families import CAFORMER, CONVNEXT, DEIT, FAMILIES, RESNET, SWIN, SWIN_V2, Family
from .reading import State
from .renaming import Rule, renamed


@dataclass(frozen=True)
class KeyLayout:
    """How one library names the tensors of a family.

    Args:
        owner: Whose it is.
        family: The architecture.
        key: A key by which it is known.
        rules: From its keys to the authors', where the family's own rules take over.
        unless: A key that it never has.
    """

    owner: str
    family: Family
    key: str
    rules: Sequence[Rule] = ()
    unless: str = ''


TIMM, TORCHVISION, TRANSFORMERS, AUTHORS = "timm's", "torchvision's", "Transformers'", "the authors'"
UNUSED = 'head.unused.'  # What only pre-training needed goes with the head.


# timm's Swin merges patches at the start of a stage, and the authors' at the end of the one before.
_TIMM_SWIN: Sequence[Rule] = (
    (r'^layers\.(\d)\.downsample', lambda match: f'layers.{int(match[1]) - 1}.downsample'),
    (r'^head\.fc\.', 'head.'),
)

#: The first that fits is taken.
KEY_LAYOUTS = (
    KeyLayout(TIMM, SWIN, SWIN.authors_key, _TIMM_SWIN, unless='layers.0.downsample.reduction.weight'),
    KeyLayout(TIMM, SWIN_V2, SWIN_V2.authors_key, _TIMM_SWIN, unless='layers.0.downsample.reduction.weight'),
    KeyLayout(  # With a stem of three convolutions, as ResNetV1c and ResNetV1d have.
        TIMM,
        RESNET,
        'conv1.6.weight',
        [
            (r'^conv1\.([036])\.', lambda match: f'stem.{int(match[1]) // 3}.conv.'),
            (r'^conv1\.([14])\.', lambda match: f'stem.{int(match[1]) // 3}.bn.'),
            (r'^bn1\.', 'stem.2.bn.'),
        ],
    ),
    KeyLayout(
        TIMM,
        CONVNEXT,
        'stages.0.blocks.0.conv_dw.weight',
        [
            (r'^stem\.', 'downsample_layers.0.'),
            (r'^stages\.(\d)\.downsample\.', r'downsample_layers.\1.'),
            (r'\.blocks\.', '.'),
            (r'\.conv_dw\.', '.dwconv.'),
            (r'\.mlp\.fc', '.pwconv'),
            (r'\.mlp\.grn\.weight', '.grn.gamma'),
            (r'\.mlp\.grn\.bias', '.grn.beta'),
            (r'^head\.norm\.', 'norm.'),
            (r'^head\.fc\.', 'head.'),
        ],
    ),
    KeyLayout(
        TORCHVISION,
        SWIN,
        'features.1.0.attn.relative_position_bias_table',
        [
            (r'^features\.0\.0\.', 'patch_embed.proj.'),
            (r'^features\.0\.2\.', 'patch_embed.norm.'),
            (r'^features\.([1357])\.', lambda match: f'layers.{int(match[1]) // 2}.blocks.'),
            (r'^features\.([246])\.', lambda match: f'layers.{int(match[1]) // 2 - 1}.downsample.'),
            (r'\.mlp\.0\.', '.mlp.fc1.'),
            (r'\.mlp\.3\.', '.mlp.fc2.'),
        ],
    ),
    KeyLayout(
        TORCHVISION,
        CONVNEXT,
        'features.1.0.layer_scale',
        [
            (r'^features\.([0246])\.', lambda match: f'downsample_layers.{int(match[1]) // 2}.'),
            (r'^features\.([1357])\.', lambda match: f'stages.{int(match[1]) // 2}.'),
            (r'\.block\.(\d)\.', lambda m: {'0': '.dwconv.', '2': '.norm.', '3': '.pwconv1.'}.get(m[1], '.pwconv2.')),
            (r'\.layer_scale$', '.gamma'),
            (r'^classifier\.0\.', 'norm.'),
            (r'^classifier\.2\.', 'head.'),
        ],
    ),
    KeyLayout(
        TORCHVISION,
        DEIT,
        'encoder.layers.encoder_layer_0.self_attention.in_proj_weight',
        [
            (r'^class_token', 'cls_token'),
            (r'^conv_proj\.', 'patch_embed.proj.'),
            (r'^encoder\.pos_embedding', 'pos_embed'),
            (r'^encoder\.layers\.encoder_layer_', 'blocks.'),
            (r'\.ln_(\d)\.', r'.norm\1.'),
            (r'\.self_attention\.in_proj_', '.attn.qkv.'),
            (r'\.self_attention\.out_proj\.', '.attn.proj.'),
            (r'\.mlp\.(0|linear_1)\.', '.mlp.fc1.'),
            (r'\.mlp\.(3|linear_2)\.', '.mlp.fc2.'),
            (r'^encoder\.ln\.', 'norm.'),
            (r'^heads\.', ''),
        ],
    ),
    KeyLayout(  # ViT and DINOv2
        TRANSFORMERS,
        DEIT,
        'encoder.layer.0.attention.attention.qkv.weight',
        [
            (r'^(embeddings\.mask_token|pooler\.)', UNUSED + r'\1'),
            (r'^embeddings\.patch_embeddings\.projection\.', 'patch_embed.proj.'),
            (r'^embeddings\.position_embeddings', 'pos_embed'),
            (r'^embeddings\.', ''),
            (r'^encoder\.layer\.', 'blocks.'),
            (r'\.attention\.attention\.', '.attn.'),
            (r'\.attention\.output\.dense\.', '.attn.proj.'),
            (r'\.intermediate\.dense\.', '.mlp.fc1.'),
            (r'\.output\.dense\.', '.mlp.fc2.'),
            (r'\.layernorm_before\.', '.norm1.'),
            (r'\.layernorm_after\.', '.norm2.'),
            (r'\.layer_scale(\d)\.lambda1', r'.ls\1.gamma'),
            (r'^layernorm\.', 'norm.'),
        ],
    ),
    KeyLayout(
        TRANSFORMERS,
        RESNET,
        'embedder.embedder.convolution.weight',
        [
            (r'^encoder\.stages\.(\d)\.layers\.', lambda match: f'layer{int(match[1]) + 1}.'),
            (r'^embedder\.embedder\.', 'layer.0.'),
            (r'\blayer\.(\d)\.convolution', lambda match: f'conv{int(match[1]) + 1}'),
            (r'\blayer\.(\d)\.normalization', lambda match: f'bn{int(match[1]) + 1}'),
            (r'\.shortcut\.convolution', '.downsample.0'),
            (r'\.shortcut\.normalization', '.downsample.1'),
        ],
    ),
    *(KeyLayout(AUTHORS, family, family.authors_key) for family in FAMILIES),
    KeyLayout(
        TIMM,
        CAFORMER,
        CAFORMER.our_key,
        [
            (r'^stages\.(\d)\.blocks\.', r'stages.\1.'),
            (r'^stages\.(\d)\.downsample\.', r'downsample_layers.\1.'),
            (r'^head\.norm\.', 'norm.'),
            (r'^head\.fc\.(?=\w+\.)', 'head.'),
        ],
    ),
)

_BACKBONES = ('backbone.timm_model.', 'backbone.', 'timm_model.')
_KNOWN_KEYS = frozenset([layout.key for layout in KEY_LAYOUTS] + [family.our_key for family in FAMILIES])
_LAST_LAYER = r'^(fc|classifier|classif|last_linear|head|head\.layers\.head)\.(?=weight$|bias$)'
_QUERIES = '.attention.attention.query.'
_WRAPPERS = re.compile(r'([^.\d][^.]*\.){1,4}')


@dataclass(frozen=True)
class Reading:
    """What a model's keys mean.

    Args:
        prefix: What stands before the keys of the backbone.
        layout: Their layout. None for ours, and for one that is not in the table.
        names: Each key's name in our classifiers. Parts other than the backbone and the head keep theirs.
    """

    prefix: str
    layout: KeyLayout | None
    names: dict[str, str]


def read_keys(keys: Collection[str], wanted: Collection[str] = ()) -> Reading:
    """Find the backbone among ``keys``: under the prefix that has most of ``wanted``, or else a layout's key."""
    prefixes = [prefix for prefix in _BACKBONES if any(key.startswith(prefix) for key in keys)]
    for wrapper in dict.fromkeys(match[0] for key in keys if (match := _WRAPPERS.match(key))):
        prefixes += ['', *(wrapper[: dot.end()] for dot in re.finditer(r'\.', wrapper))]

    def merit(prefix: str) -> tuple[bool, bool]:
        shared = sum(prefix + key in keys for key in wanted)
        return 2 * shared > len(wanted), any(prefix + key in keys for key in _KNOWN_KEYS)

    return _reading(keys, max(dict.fromkeys([*prefixes, '']), key=merit))


def _reading(keys: Collection[str], prefix: str) -> Reading:
    known = (entry for entry in KEY_LAYOUTS if prefix + entry.key in keys and prefix + entry.unless not in keys)
    layout = next(known, None)
    rules = [*layout.rules, *layout.family.rules] if layout else []
    rules += [(_LAST_LAYER, 'head.fc.'), (r'^head_dist\.', 'head.dist.'), (r'^(?!head\.)', 'backbone.')]
    beside = [(r'^classifier\.1\.', 'classifier.'), (_LAST_LAYER, 'head.fc.')]
    names = {key: renamed(key, beside) for key in keys if not key.startswith(prefix)}
    names.update({key: renamed(key[len(prefix) :], rules) for key in keys if key.startswith(prefix)})
    if layout:  # The final norm is called after the last stage, and the rules take that for the fourth.
        stages = [int(match[1]) for name in names.values() if (match := re.match(r'backbone\.stages\.(\d+)', name))]
        last = f'backbone.norm{max(stages, default=3)}.'
        names = {key: name.replace('backbone.norm3.', last) for key, name in names.items()}
    return Reading(prefix, layout, names)


def in_our_layout(state: State, wanted: Collection[str] = ()) -> tuple[State, Reading]:
    """The backbone and the head in ``state``, as our classifiers have them, and how its keys were read."""
    if not any(_QUERIES in key for key in wanted):
        state = _with_packed_attention(state)
    reading = read_keys(state, wanted)
    ours = {
        name: _reordered(state[key], (2, 2, -1)) if _merges_patches(name, reading) else state[key]
        for key, name in reading.names.items()
        if key.startswith(reading.prefix) or name.startswith('head.')
    }
    return ours, reading


def translated(state: State, own: State) -> tuple[State, Reading]:
    """Give the tensors of ``state`` the names and forms that they have in a backbone or a classifier with ``own``.

    What has no place there is kept, for the caller to report. The head's keys then begin with ``head.``.
    """
    target = _reading(own, next((prefix for prefix in _BACKBONES if any(key.startswith(prefix) for key in own)), ''))
    ours, source = in_our_layout(state, [key.removeprefix(target.prefix) for key in own])
    places = {name: key for key, name in target.names.items()}
    origins = {name: key.removeprefix(source.prefix) for key, name in source.names.items()}
    result = {}
    for name, tensor in ours.items():
        if (key := places.get(name)) is None:
            is_alike = source.layout is target.layout and not name.startswith('head.')
            key = target.prefix + origins[name] if is_alike else re.sub(r'^backbone\.', target.prefix, name)
        else:
            tensor = _reordered(tensor, (-1, 2, 2)) if _merges_patches(name, target) else tensor
            if tensor.squeeze().shape == own[key].squeeze().shape:  # Such as a linear layer and a 1×1 convolution.
                tensor = tensor.reshape(own[key].shape)
        result[key] = tensor
    return result, source


def _with_packed_attention(state: State) -> State:
    """Transformers keeps queries, keys and values apart."""
    state = dict(state)
    for key in [key for key in state if _QUERIES in key]:
        parts = [key.replace('.query.', f'.{part}.') for part in ('query', 'key', 'value')]
        if all(part in state for part in parts):
            state[key.replace('.query.', '.qkv.')] = torch.cat([state.pop(part) for part in parts])
    return state


def _merges_patches(name: str, reading: Reading) -> bool:
    family = reading.layout and reading.layout.family  # SwinV2 has its norm after the merging.
    return (family is SWIN and '.downsample.' in name) or (family is SWIN_V2 and '.downsample.reduction.' in name)


def _reordered(tensor: torch.Tensor, axes: tuple[int, int, int]) -> torch.Tensor:
    """Swin's patch merging takes (column, row, channel) in other libraries, and (channel, row, column) in ours."""
    return tensor.unflatten(-1, axes).transpose(-1, -3).flatten(-3)

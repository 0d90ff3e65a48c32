"""What weights say of themselves: their architecture, and the images that they expect.

It comes from timm's or Transformers' files on the hub, or from a checkpoint's card, and is only ever read as data.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .layouts import in_our_layout
from .reading import backbone_state, entry_at, find_weights
from .sources import Source
from .timm_architectures import timm_architecture

#: The backbones whose architecture follows the weights.
FOLLOWERS = ('HubBackbone', 'TransformersBackbone')

# The settings under which Transformers' model is timm's. With any others, Transformers has to build it.
_AS_IN_TIMM: dict[str, dict[str, Any]] = dict(
    vit=dict(hidden_act='gelu'),
    dinov2=dict(hidden_act='gelu', use_swiglu_ffn=False),
    resnet=dict(hidden_act='relu', embedding_size=64, downsample_in_first_stage=False, downsample_in_bottleneck=False),
)
_OF_THE_CLASSES = ('num_classes', 'id2label', 'label2id')
_PILLOW_FILTERS = {0: 'nearest', 1: 'lanczos', 2: 'bilinear', 3: 'bicubic'}


@dataclass(frozen=True)
class Normalisation:
    """The mean and the standard deviation of R, G and B, from 0 to 255."""

    mean: list[float]
    std: list[float]

    @classmethod
    def scaled(cls, mean: Any, std: Any, scale: float = 255) -> Normalisation | None:
        """From values for pixels of 0 to 1; None unless there are three of each."""
        if not all(isinstance(values, (list, tuple)) and len(values) == 3 for values in (mean, std)):
            return None
        return cls(*([round(value * scale, 4) for value in values] for values in (mean, std)))


@dataclass(frozen=True)
class Crop:
    """How a model's own library tests it: it resizes the short side, or both, to ``resize``, and crops ``size``."""

    size: int
    resize: int
    keeps_ratio: bool
    interpolation: str


def card_model(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """What a checkpoint of ours says of its model's config: for a detector, only its normalisation."""
    card = entry_at(checkpoint, 'meta', 'mmet', 'card')
    model, preprocessor = entry_at(card, 'model'), entry_at(card, 'normalisation')
    return model if isinstance(model, dict) else dict(data_preprocessor=preprocessor) if preprocessor else {}


def backbone_of(source: Source, checkpoint: Mapping[str, Any]) -> dict[str, Any] | None:
    """The config of a backbone for the weights; None if neither a description nor their shapes tell."""
    config, saved = source.config, card_model(checkpoint).get('backbone')
    if isinstance(saved, dict) and saved.get('type') in FOLLOWERS:
        return dict(saved)
    if 'architecture' in config:
        arguments = _without(config.get('model_args') or {}, ('type', 'init_cfg', *_OF_THE_CLASSES))
        pooling = {'global_pool': config['global_pool']} if config.get('global_pool') else {}
        return {**pooling, **arguments, 'type': 'HubBackbone', 'model_name': config['architecture']}
    needed = _AS_IN_TIMM.get(config.get('model_type', ''))
    if 'model_type' in config and (not needed or any(config.get(key, needed[key]) != needed[key] for key in needed)):
        return dict(
            type='TransformersBackbone', config=_without(config.get('vision_config') or config, _OF_THE_CLASSES)
        )
    state, _ = in_our_layout(find_weights(checkpoint, source.name).state)
    heads = config.get('num_attention_heads') or entry_at(saved, 'arch', 'num_heads')
    if (found := timm_architecture(backbone_state(state), heads)) is None:
        return None
    eps = {'norm_eps': config['layer_norm_eps']} if 'layer_norm_eps' in config else {}
    return dict(type='HubBackbone', model_name=found[0], **found[1], **eps)


def normalisation_of(source: Source, checkpoint: Mapping[str, Any]) -> Normalisation | None:
    """The one that the weights were trained with, if it is known."""
    if 'architecture' in source.config:
        settings = source.config.get('pretrained_cfg') or source.config
        return Normalisation.scaled(settings.get('mean'), settings.get('std'))
    if processor := source.processor:
        scale = 1 / processor.get('rescale_factor', 1 / 255) if processor.get('do_rescale', True) else 1
        if not processor.get('do_normalize', True):
            return Normalisation.scaled([0] * 3, [1] * 3, scale)
        return Normalisation.scaled(processor.get('image_mean'), processor.get('image_std'), scale)
    saved = card_model(checkpoint).get('data_preprocessor')
    if isinstance(saved, dict) and (saved.get('to_rgb') or saved.get('bgr_to_rgb')):
        return Normalisation.scaled(saved.get('mean'), saved.get('std'), 1)
    return None


def crop_of(source: Source) -> Crop | None:
    """How a hub model is tested, if it says, and its images are square."""
    if 'architecture' in source.config:
        settings = source.config.get('pretrained_cfg') or source.config
        _, height, width = settings.get('input_size') or (3, 224, 224)
        resize, keeps_ratio = int(height / settings.get('crop_pct', 0.875)), settings.get('crop_mode') != 'squash'
        return Crop(height, resize, keeps_ratio, settings.get('interpolation', 'bicubic')) if height == width else None
    processor = source.processor
    side, kernel = _side(processor.get('size')), _PILLOW_FILTERS.get(processor.get('resample', 2), 'bilinear')
    if not side:
        return None
    if processor.get('crop_pct') and side < 384:  # ConvNeXt's processor, which ResNet shares.
        return Crop(side, int(side / processor['crop_pct']), True, kernel)
    size = _side(processor.get('crop_size')) if processor.get('do_center_crop') else None
    keeps_ratio = size is not None and entry_at(processor, 'size', 'height') is None
    return Crop(size or side, side, keeps_ratio, kernel)


def _side(size: Any) -> int | None:
    if not isinstance(size, dict):
        return size if isinstance(size, int) else None
    return size.get('shortest_edge') or (size.get('height') if size.get('height') == size.get('width') else None)


def _without(settings: Mapping[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key not in keys}

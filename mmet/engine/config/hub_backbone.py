"""Giving a config whose backbone follows its weights their architecture."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import torch
from mmengine.config import Config
from mmpretrain.registry import MODELS

from mmet.config_tree import has_curriculum, type_name
from mmet.errors import MmetError, SetupError
from mmet.weights.descriptions import FOLLOWERS, backbone_of, card_model
from mmet.weights.fitting import fit_state
from mmet.weights.pretrained import state_for
from mmet.weights.reading import entry_at, find_weights
from mmet.weights.sources import Source

from .preprocessing import WARNING

# What may free a timm model of its one size: ViT's way, then Swin's.
_ANY_SIZE = (dict(dynamic_img_size=True), dict(strict_img_size=False))


def follow_weights(cfg: Config, source: Source, outline: Mapping[str, Any], size: int | None = None) -> Iterator[str]:
    """Take the architecture of ``source``, for images of ``size`` or else the final size."""
    if not _follows(cfg.get('model')):
        return
    own = {key: value for key, value in cfg.model['backbone'].items() if key != 'init_cfg'}
    # A bare file has only its shapes to go by, which tell less than a config that they fit.
    is_named = not (source.config or card_model(outline)) and _fits(own, source, outline)
    backbone = own if is_named else backbone_of(source, outline) or own
    if backbone['type'] == own['type'] == 'HubBackbone':
        backbone.update({key: own[key] for key in own if key.endswith('_rate') or key == 'in_chans'})
    shape = size or entry_at(cfg.get('train_cfg'), 'final_size') or 224
    yield from _set_backbone(cfg, *_sized(backbone, (shape,) * 2 if isinstance(shape, int) else tuple(shape), source))


def follow_saved_backbone(cfg: Config, saved: Mapping[str, Any]) -> Iterator[str]:
    """Take the architecture of the model in a checkpoint's card."""
    if _follows(cfg.get('model')) and _follows(saved):
        own, backbone = cfg.model['backbone'], dict(saved['backbone'])
        if own.get('model_name') == backbone.get('model_name'):
            backbone.update({key: own[key] for key in own if key.endswith('_rate')})
        yield from _set_backbone(cfg, backbone, entry_at(saved, 'head', 'in_channels'))


def timm_settings(part: Mapping[str, Any]) -> Any:
    """What timm knows of the usual weights of the model that ``part`` names; None if it names none."""
    if not isinstance(part.get('model_name'), str):
        return None
    import timm

    with suppress(RuntimeError):  # timm's word for a tag that it does not know.
        return timm.models.get_pretrained_cfg(part['model_name'])
    return None


def _follows(model: Any) -> bool:
    return type_name(entry_at(model, 'backbone')) in FOLLOWERS


def _fits(backbone: dict[str, Any], source: Source, outline: Mapping[str, Any]) -> bool:
    with torch.random.fork_rng([]):
        network = MODELS.build(dict(backbone))
    network = getattr(network, 'timm_model', network)
    fit = fit_state(state_for(network, find_weights(outline, source.name).state, source)[0], network)
    return not (fit.missing or fit.misshapen) and all(key.startswith('head.') for key in fit.extra)


def _sized(backbone: dict[str, Any], shape: tuple[int, ...], source: Source) -> tuple[dict[str, Any], int]:
    """The backbone for images of ``shape``, and of other sizes if it can be; and the width of its features."""
    trials = [(backbone, [shape])]
    if _is_made_for_one_size(backbone):
        plain = {key: backbone[key] for key in backbone if not any(key in way for way in (*_ANY_SIZE, ['img_size']))}
        fixed = dict(plain, img_size=shape[0] if shape[0] == shape[1] else shape)
        sizes = [(96, 96) if shape != (96, 96) else (64, 64), shape]
        trials = [*(({**fixed, **way}, sizes) for way in _ANY_SIZE), (plain, sizes), (fixed, [shape])]
    for settings, shapes in trials:
        try:
            with torch.random.fork_rng([]), torch.no_grad():
                network = MODELS.build(dict(settings)).eval()
                features = [network(torch.zeros(1, settings.get('in_chans', 3), *shape))[0] for shape in shapes]
            return settings, features[-1].shape[1]
        except MmetError:
            raise
        except Exception as error:  # A model may raise anything for an argument or a size that it does not take.
            fault = error
    raise SetupError(
        f'The model of {source.name} fails on images of {shape[0]}x{shape[1]}: {fault!r}. Give --size one that it was '
        'made for, or choose other weights.'
    )


def _is_made_for_one_size(backbone: Mapping[str, Any]) -> bool:
    return getattr(timm_settings(backbone), 'fixed_input_size', False)


def _set_backbone(cfg: Config, backbone: dict[str, Any], width: int | None) -> Iterator[str]:
    old, name = (
        part.get('model_name') or entry_at(part, 'config', 'model_type') for part in (cfg.model['backbone'], backbone)
    )
    if name != old:
        yield f'The backbone becomes {name}, with {width} features, as in the weights.'
    cfg.model['backbone'] = backbone
    if width and 'in_channels' in (cfg.model.get('head') or {}):
        cfg.model['head']['in_channels'] = width
    is_freed = 'img_size' not in backbone or any(way.items() <= backbone.items() for way in _ANY_SIZE)
    is_free = is_freed or not _is_made_for_one_size(backbone)
    if not is_free and has_curriculum(cfg) and cfg.train_cfg.get('curriculum') != 'baseline':
        cfg.train_cfg['curriculum'] = 'baseline'
        yield f'{WARNING}{name} takes one size only, so its training has no smaller stages.'

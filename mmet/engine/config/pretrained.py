"""``--pretrained``: starting a run from the backbone of some weights, and fitting a config to them."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from mmengine.config import Config
from mmpretrain.registry import MODELS

from mmet.config_tree import (
    datasets_of,
    dicts_in,
    find_parts,
    has_curriculum,
    is_pretraining,
    preprocessor_of,
    require_import,
    type_name,
)
from mmet.engine.checkpoints.best import resolve_checkpoint
from mmet.engine.checkpoints.tested_weights import find_source
from mmet.errors import CheckpointError, MmetError, SetupError
from mmet.weights.descriptions import FOLLOWERS, Crop, Normalisation, backbone_of, card_model, crop_of, normalisation_of
from mmet.weights.fitting import fit_state
from mmet.weights.pretrained import state_for
from mmet.weights.reading import entry_at, find_weights, read_outline
from mmet.weights.sources import Source

from .channels import RGB_READERS

WARNING = 'Warning: '

_HOOK = 'PretrainedBackboneHook'
_LOADERS = ('Pretrained', 'PretrainedInit', 'PretrainedBackbone')
_NORMALISATION = ('mean', 'std', 'to_rgb')
# What may free a timm model of its one size: ViT's way, then Swin's.
_ANY_SIZE = (dict(dynamic_img_size=True), dict(strict_img_size=False))


def use_pretrained(
    cfg: Config, checkpoint: str | os.PathLike | None = None, keep_normalisation: bool = False
) -> list[str]:
    """Make ``cfg`` start from the backbone of some weights, with a new head. Return a sentence for each change.

    A run that has a checkpoint takes what it needs from that, and asks for neither the weights nor the hub.

    Args:
        cfg: The config, with its work directory and its final size.
        checkpoint: A file, a work directory, a hub name or folder, or a URL, in place of any weights that the config
            names. Default: those of the backbone's ``PretrainedBackbone``, if it has any.
        keep_normalisation: Only warn if the weights have another normalisation than the config.
    """
    model = cfg.get('model') or {}
    ema = True
    if checkpoint is None:
        named = find_parts([entry_at(model, 'backbone', 'init_cfg')], 'PretrainedBackbone')
        named += find_parts(cfg.get('custom_hooks'), _HOOK)
        if not named or not named[-1].get('checkpoint'):
            return []
        checkpoint, ema = named[-1]['checkpoint'], named[-1].get('ema', True)
    elif not (isinstance(model.get('backbone'), dict) or type_name(model) == 'TimmClassifier'):
        raise SetupError(
            "--pretrained needs a model with a backbone. To load a whole model, set the config's load_from."
        )
    elif not cfg.get('resume'):
        cfg.load_from = None

    if (saved := _continued(cfg)) is not None:
        changes = list(follow_card(cfg, saved, keep_normalisation))
    elif cfg.get('load_from'):
        changes = []
    else:
        source = find_source(checkpoint, ema)
        checkpoint, outline = source.name, read_outline(source.file)
        changes = [f'The backbone starts from {source.name}.', *_follow(cfg, source, outline, keep_normalisation)]
    for part in (model, model.get('backbone') or {}):
        _forget_weights(part)
    others = [hook for hook in cfg.get('custom_hooks') or () if type_name(hook) != _HOOK]
    cfg.custom_hooks = [*others, dict(type=_HOOK, checkpoint=os.fspath(checkpoint), **({} if ema else dict(ema=ema)))]
    require_import(cfg)
    return changes


def pretrained_of(cfg: Config) -> str | None:
    """After `use_pretrained`, what gives the same weights again: a full path, a URL, or a hub name with its commit."""
    return next((os.fspath(hook['checkpoint']) for hook in find_parts(cfg.get('custom_hooks'), _HOOK)), None)


def fit_to_tested(cfg: Config, source: Source, keep_normalisation: bool = False) -> list[str]:
    """Make ``cfg`` test whole weights on the images that they expect. Return a sentence for each change."""
    outline = read_outline(source.file)
    if saved := card_model(outline):
        return list(follow_card(cfg, saved, keep_normalisation))
    if entry_at(outline, 'meta') is not None:  # OpenMMLab's: the config is its description.
        return []
    crop = crop_of(source) if is_pretraining(cfg) and not keep_normalisation else None
    changes = list(_set_crop(cfg, crop)) if crop else []
    return changes + list(_follow(cfg, source, outline, keep_normalisation, crop.size if crop and changes else None))


def _continued(cfg: Config) -> dict[str, Any] | None:
    """The model in the card of the checkpoint that the run goes on from; None for a run that starts anew."""
    for place in filter(None, (cfg.get('work_dir'), cfg.get('load_from'))):
        with suppress(CheckpointError):
            return card_model(read_outline(resolve_checkpoint(Path(place))))
    return None


def follow_card(cfg: Config, saved: Mapping[str, Any], keep_normalisation: bool = False) -> Iterator[str]:
    """Repeat in ``cfg`` what a run took from its first weights. ``saved`` is the model in its checkpoint's card."""
    backbone, width = saved.get('backbone'), entry_at(saved, 'head', 'in_channels')
    if _follows(cfg) and isinstance(backbone, dict) and backbone.get('type') in FOLLOWERS:
        yield from _set_backbone(cfg, backbone, width)
        if has_curriculum(cfg) and not _takes_any_size(backbone):
            yield from _stay_at_one_size(cfg)
    ours, theirs = preprocessor_of(cfg), saved.get('data_preprocessor')
    if keep_normalisation or not ours.get('mean') or not isinstance(theirs, dict):
        return
    if _differs(ours, theirs) and len(theirs.get('mean') or ()) == len(ours['mean']):
        ours.update({key: theirs[key] for key in _NORMALISATION if key in theirs})
        yield f'The images are normalised as in its training, with the mean {ours["mean"]} and the std {ours["std"]}.'


def _follow(
    cfg: Config, source: Source, outline: Mapping[str, Any], keep_normalisation: bool, size: Any = None
) -> Iterator[str]:
    if _follows(cfg):
        size = size or entry_at(cfg.get('train_cfg'), 'final_size') or 224
        own = {key: value for key, value in cfg.model['backbone'].items() if key != 'init_cfg'}
        # A bare file has only its shapes to go by, which tell less than a config that they fit.
        is_named = not (source.config or card_model(outline)) and _fits(own, source, outline)
        backbone = own if is_named else backbone_of(source, outline) or own
        backbone, width = _sized(backbone, (size, size) if isinstance(size, int) else tuple(size), source)
        yield from _set_backbone(cfg, backbone, width)
        if has_curriculum(cfg) and not _takes_any_size(backbone):
            yield from _stay_at_one_size(cfg)
    if known := normalisation_of(source, outline):
        yield from _set_normalisation(cfg, known, keep_normalisation)
    elif (usual := _usual_normalisation(cfg)) and _differs(preprocessor_of(cfg), vars(usual)):
        yield (
            f"{WARNING}{source.name} does not say how its images were normalised. timm's weights for this model "
            f'expect the mean {usual.mean} and the std {usual.std}, and the config has others. If these are such '
            'weights, set data_preprocessor.mean and data_preprocessor.std, or give their hub name.'
        )


def _follows(cfg: Config) -> bool:
    return type_name(entry_at(cfg.get('model'), 'backbone')) in FOLLOWERS


def _fits(backbone: dict[str, Any], source: Source, outline: Mapping[str, Any]) -> bool:
    with torch.random.fork_rng([]):
        network = MODELS.build(dict(backbone))
    network = getattr(network, 'timm_model', network)
    fit = fit_state(state_for(network, find_weights(outline, source.name).state, source)[0], network)
    return not (fit.missing or fit.misshapen) and all(key.startswith('head.') for key in fit.extra)


def _set_backbone(cfg: Config, backbone: Mapping[str, Any], width: int | None) -> Iterator[str]:
    old = cfg.model['backbone']
    name = backbone.get('model_name') or entry_at(backbone, 'config', 'model_type')
    if name != (old.get('model_name') or entry_at(old, 'config', 'model_type')):
        yield f'The backbone becomes {name}, with {width} features, as in the weights.'
    is_timm = backbone['type'] == 'HubBackbone'
    regularisers = {key: old[key] for key in old if is_timm and key.endswith('_rate')}
    cfg.model['backbone'] = {**backbone, **regularisers}
    if width and 'in_channels' in (cfg.model.get('head') or {}):
        cfg.model['head']['in_channels'] = width


def _sized(backbone: dict[str, Any], shape: tuple[int, ...], source: Source) -> tuple[dict[str, Any], int]:
    """The backbone for images of ``shape``, and of other sizes if it can; and the width of its features."""
    trials = [(backbone, [shape])]
    if _is_made_for_one_size(backbone):
        fixed = {key: backbone[key] for key in backbone if not any(key in way for way in _ANY_SIZE)}
        fixed['img_size'] = shape[0] if shape[0] == shape[1] else shape
        trials = [*(({**fixed, **way}, [(96, 96), shape]) for way in _ANY_SIZE), (fixed, [shape])]
    for settings, shapes in trials:
        try:
            with torch.random.fork_rng([]), torch.no_grad():
                network = MODELS.build(dict(settings)).eval()
                channels = settings.get('in_chans', 3)
                return settings, [network(torch.zeros(1, channels, *shape))[0].shape[1] for shape in shapes][-1]
        except MmetError:
            raise
        except Exception as error:  # A model may raise anything for an argument or a size that it does not take.
            fault = error
    raise SetupError(
        f'The model of {source.name} cannot take images of {shape[0]}x{shape[1]} ({fault!r}). Set the final size to '
        'one that it was made for, or choose other weights.'
    )


def _timm_settings(part: Mapping[str, Any]) -> Any:
    """What timm knows of the usual weights of the model that ``part`` names; None if it names none."""
    if not isinstance(part.get('model_name'), str):
        return None
    import timm

    with suppress(RuntimeError):  # timm's word for a tag that it does not know.
        return timm.models.get_pretrained_cfg(part['model_name'])
    return None


def _is_made_for_one_size(backbone: Mapping[str, Any]) -> bool:
    return getattr(_timm_settings(backbone), 'fixed_input_size', False)


def _takes_any_size(backbone: Mapping[str, Any]) -> bool:
    return any(way.items() <= backbone.items() for way in _ANY_SIZE) or not _is_made_for_one_size(backbone)


def _stay_at_one_size(cfg: Config) -> Iterator[str]:
    if cfg.train_cfg.get('curriculum') != 'baseline':
        cfg.train_cfg['curriculum'] = 'baseline'
        yield f'{WARNING}{cfg.model["backbone"]["model_name"]} takes one size only, so the run has no smaller stages.'


def _usual_normalisation(cfg: Config) -> Normalisation | None:
    usual = _timm_settings(cfg.model.get('backbone') or cfg.model)
    return usual and Normalisation.scaled(usual.mean, usual.std)


def _differs(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> bool:
    own, other = ([*(part.get('mean') or ()), *(part.get('std') or ())] for part in (ours, theirs))
    return len(own) == len(other) and not all(math.isclose(a, b, abs_tol=0.05) for a, b in zip(own, other))


def _set_normalisation(cfg: Config, wanted: Normalisation, keep: bool) -> Iterator[str]:
    preprocessor = preprocessor_of(cfg)
    steps = list(dicts_in([cfg.get('train_dataloader'), cfg.get('test_dataloader')]))
    expects = f'{WARNING}The weights expect RGB images with the mean {wanted.mean} and the std {wanted.std}'
    if len(preprocessor.get('mean') or ()) != 3:
        own = (
            Normalisation.scaled(step['mean'], step['std'], 255 if max(step['std']) < 2 else 1)
            for step in steps
            if type_name(step).endswith('Normalize')
        )
        if not preprocessor.get('mean') and not any(one and not _differs(vars(one), vars(wanted)) for one in own):
            yield f'{expects}, and the config does not normalise so. Set them in its data_preprocessor.'
        return
    flag = 'to_rgb' if is_pretraining(cfg) else 'bgr_to_rgb'
    is_rgb = preprocessor.get(flag) or any(
        type_name(step) in RGB_READERS or step.get('to_rgb') or step.get('channel_order') == 'rgb' for step in steps
    )
    if is_rgb and not _differs(preprocessor, vars(wanted)):
        return
    found = f'{"RGB" if is_rgb else "BGR"} with {list(preprocessor["mean"])} and {list(preprocessor["std"])}'
    yield f'{expects}, and the config has {found}. ' + ("The config's stay." if keep else "The weights' are used.")
    if not keep:
        preprocessor.update(vars(wanted), **({} if is_rgb else {flag: True}))


def _set_crop(cfg: Config, crop: Crop) -> Iterator[str]:
    """Put the weights' own resizing and cropping in the place of the usual ones."""
    kernel = dict(backend='pillow', interpolation=crop.interpolation)
    resize = dict(type='ResizeEdge', edge='short') if crop.keeps_ratio else dict(type='Resize')
    for dataset in datasets_of(cfg, 'test_dataloader'):
        steps = list(dataset.get('pipeline') or ())
        places = [
            place
            for place, step in enumerate(steps)
            if type_name(step).endswith(('Resize', 'ResizeEdge', 'CenterCrop'))
        ]
        if places and len(places) == places[-1] + 1 - places[0]:
            own = [dict(resize, scale=crop.resize, **kernel), dict(type='CenterCrop', crop_size=crop.size)]
            dataset['pipeline'] = [*steps[: places[0]], *own, *steps[places[-1] + 1 :]]
            yield f'As the weights ask, images are resized to {crop.resize} and cropped to {crop.size}.'


def _forget_weights(part: dict[str, Any]) -> None:
    if part.get('pretrained'):
        del part['pretrained']
    part.pop('checkpoint_path', None)
    entries = part.get('init_cfg') or []
    entries = entries if isinstance(entries, (list, tuple)) else [entries]
    kept = [entry for entry in entries if type_name(entry) not in _LOADERS]
    if len(kept) < len(entries):
        part['init_cfg'] = kept or None

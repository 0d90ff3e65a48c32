"""Test-time augmentation, for MMPretrain, MMDetection and MMSegmentation configs."""

from __future__ import annotations

import copy
from typing import Any

from mmengine.config import Config

from mmet.config_tree import dicts_in, source_datasets
from mmet.errors import SetupError

_DEFAULT_MERGERS: dict[str, dict[str, Any]] = {
    'mmpretrain': dict(type='mmpretrain.AverageClsScoreTTA'),
    'mmdet': dict(type='DetTTAModel', tta_cfg=dict(nms=dict(type='nms', iou_threshold=0.5), max_per_img=100)),
    'mmseg': dict(type='SegTTAModel'),
}


def enable_tta(cfg: Config) -> list[str]:
    """Make ``cfg`` test on several views of each image and merge the results, like its toolbox's ``--tta``.

    The config's ``tta_pipeline`` and ``tta_model`` are used where it has them. The default views are the
    image and its mirror.
    """
    toolbox = cfg.get('default_scope') or 'mmpretrain'
    merger = cfg.get('tta_model') or _DEFAULT_MERGERS.get(toolbox)
    if merger is None:
        raise SetupError(f'--tta has no default for {toolbox}. Put a `tta_model` in the config.')
    if not cfg.get('test_dataloader'):
        raise SetupError('--tta needs a `test_dataloader`, and the config has none.')
    if merger['type'] == 'DetTTAModel' and any(node.get('mask_head') for node in dicts_in(cfg.model)):
        raise SetupError('MMDetection cannot merge the masks of several views. Test this model without --tta.')
    for dataset in source_datasets(cfg.test_dataloader.dataset):
        dataset['pipeline'] = copy.deepcopy(cfg.get('tta_pipeline') or _with_mirror(dataset['pipeline']))
    cfg.model = dict(merger, module=cfg.model)
    return [f'{merger["type"]} merges several views of each image.']


def _with_mirror(pipeline: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Branch into a mirrored and a plain view just before the last step, which packs them."""
    *steps, pack = pipeline
    if 'meta_keys' in pack:  # The merger reads these to undo the flip.
        pack = dict(pack, meta_keys=tuple(dict.fromkeys((*pack['meta_keys'], 'flip', 'flip_direction'))))
    flips = [dict(type='RandomFlip', prob=1.0), dict(type='RandomFlip', prob=0.0)]
    return [*steps, dict(type='TestTimeAug', transforms=[flips, [pack]])]

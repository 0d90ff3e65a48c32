"""``--fast``."""

from __future__ import annotations

from mmengine.config import Config

from mmet.config_tree import source_datasets, type_name
from mmet.errors import SetupError


def use_fast_path(cfg: Config) -> None:
    """Make the training pipelines crop straight to the stage's size."""
    for dataset in source_datasets(cfg.train_dataloader['dataset']):
        first, *rest = dataset['pipeline']
        if type_name(first) not in ('LoadResizedCrop', 'LoadLowFreqResizedCrop'):
            raise SetupError('--fast needs a pipeline that starts with LoadResizedCrop.')
        loader = dict(type='LoadLowFreqResizedCrop', final_size=cfg.train_cfg.get('final_size', 224))
        loader.update({key: value for key, value in first.items() if key.endswith('_range')})
        dataset['pipeline'] = [loader, *(step for step in rest if type_name(step) != 'LanczosLowFreqResize')]

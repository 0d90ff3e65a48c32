"""Training one stock config through its stages, on a few drawn images."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import torch
from mmengine.config import Config
from mmengine.hooks import Hook

from mmet.config_tree import datasets_of, dicts_in, needs_ratio, preprocessor_of, type_name
from mmet.engine.config.adapt import add_curriculum
from mmet.engine.config.adapt.stock_loop import SIZE_KEYS, usual_shape
from mmet.engine.config.reading import read_config_file
from mmet.engine.launch.isolation import isolated_run
from mmet.engine.launch.runner import build_runner
from mmet.engine.model_parts import unwrap
from mmet.engine.stock.trial import InputWatch
from mmet.errors import SetupError

from .catalogue import configs_of
from .drawn_data import dataset_config, write_images


class SizeRecorder(Hook):
    """Notes the largest input of the backbone in each training step."""

    def __init__(self) -> None:
        self.shapes: list[Any] = []

    def before_train_iter(self, runner: Any, batch_idx: int, data_batch: Any = None) -> None:
        self._watch = InputWatch(unwrap(runner.model))
        self._watch.__enter__()

    def after_train_iter(self, runner: Any, batch_idx: int, data_batch: Any = None, outputs: Any = None) -> None:
        self._watch.__exit__()
        self.shapes.append(self._watch.largest)


def small_config(toolbox: str, name: str, root: Path, side: int = 256) -> Config:
    """A stock config on the images in ``root``, at batch 2, with few proposals, and without validation.

    The sizes of a config that keeps its loop are halved until the short side is under 1.5 times ``side``.
    """
    cfg = read_config_file(configs_of(toolbox) / name)
    loader = cfg.train_dataloader
    loader.update(batch_size=2, num_workers=0, persistent_workers=False)
    for node in dicts_in(loader):
        node.update({'times': 1} if 'times' in node else {})
    for dataset in datasets_of(cfg, 'train_dataloader'):
        kept: dict[str, Any] = {key: dataset[key] for key in ('pipeline', 'return_classes') if key in dataset}
        kept.update({'reduce_zero_label': True} if any(s.get('reduce_zero_label') for s in dicts_in(dataset)) else {})
        dataset.clear()
        dataset.update(dataset_config(toolbox, root), **kept)
    for split in ('val', 'test'):
        cfg[f'{split}_dataloader'] = cfg[f'{split}_evaluator'] = cfg[f'{split}_cfg'] = None
    for node in list(dicts_in(cfg.model)):
        if isinstance(node.get('init_cfg'), dict) and 'checkpoint' in node['init_cfg']:
            node['init_cfg'] = None
        node.update({'num': min(node['num'], 16)} if type_name(node).endswith('Sampler') and 'num' in node else {})
        node.update({'num_queries': min(node['num_queries'], 100)} if 'num_queries' in node else {})
        node.update({'pretrained': None} if 'pretrained' in node else {})
        node.update({'norm_eval': False} if 'norm_eval' in node else {})  # Random weights overflow under frozen norms.
        # The class weights of MMSegmentation's own losses fail on the ignored label, which padding has.
        if toolbox == 'mmseg' and 'class_weight' in node and not node.get('type', '').startswith('mmdet.'):
            node['class_weight'] = None
    cfg.merge_from_dict({'work_dir': str(root / 'run'), 'log_level': 'ERROR', 'randomness.seed': 0, 'load_from': None})
    cfg.default_hooks.checkpoint = None
    cfg.custom_hooks = [hook for hook in cfg.get('custom_hooks') or () if type_name(hook) != 'NumClassCheckHook']
    while needs_ratio(cfg) and _short_side(cfg) >= 1.5 * side:
        for node in dicts_in([loader, preprocessor_of(cfg)]):
            node.update({key: _halved(node[key]) for key in (*SIZE_KEYS, 'border', 'random_size_range') if key in node})
    return cfg


def dry_run(toolbox: str, name: str, curriculum: str = 'et++', side: int = 256, options: Any = None) -> dict[str, Any]:
    """Train a stock config for a step or two in each stage, and say how it went. ``options`` change the config."""
    recorder = SizeRecorder()
    with tempfile.TemporaryDirectory() as folder, isolated_run():
        try:
            cfg = small_config(toolbox, name, write_images(Path(folder)), side)
            cfg.merge_from_dict(options or {})
            cfg.optim_wrapper.pop('accumulative_counts', None)
            cfg.optim_wrapper.optimizer.lr /= 100  # So few steps have no warm-up, and random weights would diverge.
            add_curriculum(cfg, curriculum, dict(max_epochs=1 if curriculum == 'et++' else 0.5))
            runner = build_runner(cfg)
            runner.register_hook(recorder)
            model = runner.train()
        except SetupError as error:
            return dict(config=name, outcome='failed' if recorder.shapes else 'refused', note=str(error))
    first, last = recorder.shapes[0], recorder.shapes[-1]
    if not all(torch.isfinite(weight).all() for weight in model.parameters()):
        return dict(config=name, outcome='failed', note='The weights are no longer finite.')
    if curriculum == 'et++' and first[0] * first[1] >= last[0] * last[1]:
        return dict(config=name, outcome='failed', note=f'The backbone got {recorder.shapes}.')
    return dict(config=name, outcome='trains', note=', '.join('{}x{}'.format(*shape) for shape in recorder.shapes))


def _short_side(cfg: Config) -> int:
    try:
        return usual_shape(cfg)[0]
    except SetupError:
        return 0


def _halved(size: Any) -> Any:
    if isinstance(size, (list, tuple)):
        return type(size)(map(_halved, size))
    return size // 2 if isinstance(size, int) else size

"""An ordinary MMPretrain config over a few files, written in either style, and a way to train it in this process."""

import itertools
from pathlib import Path

from mmengine.registry import DefaultScope
from mmpretrain.registry import DATASETS

from mmet.engine.config.reading import load_config
from mmet.engine.launch.runner import build_runner
from tests.datasets.sources.trees import write_classes

_BODY = """
data_preprocessor = dict(num_classes=3, mean=[90.0, 100.0, 110.0], std=[50.0] * 3, to_rgb=True)
model = dict(
    type='ImageClassifier',
    backbone=dict(
        type='ResNet', depth=18, stem_channels=4, base_channels=4, num_stages=1, strides=(1,), dilations=(1,),
        out_indices=(0,)),
    neck=dict(type='GlobalAveragePooling'),
    head=dict(type='LinearClsHead', num_classes=3, in_channels=4),
)
load, pack = dict(type='LoadImageFromFile'), dict(type='PackInputs')
train_pipeline = [load, dict(type='RandomResizedCrop', scale=32), dict(type='RandomFlip', prob=0.5), pack]
test_pipeline = [load, dict(type='Resize', scale=32), pack]
train_set = dict(type='CustomDataset', data_prefix='old/train', pipeline=train_pipeline)
val_set = dict(type='CustomDataset', data_prefix='old/val', pipeline=test_pipeline)
val_evaluator = dict(type='Accuracy', topk=(1,))
{changes}
train_dataloader = dict(
    batch_size=2, sampler=dict(type='DefaultSampler', shuffle=True), collate_fn=dict(type='default_collate'),
    dataset=train_set)
val_dataloader = dict(
    batch_size=4, sampler=dict(type='DefaultSampler', shuffle=False), collate_fn=dict(type='default_collate'),
    dataset=val_set)
val_cfg = dict()
train_cfg = dict(by_epoch=True, max_epochs=1)
optim_wrapper = dict(optimizer=dict(type='SGD', lr=0.01))
default_hooks = dict(checkpoint=dict(type='CheckpointHook', interval=1))
"""
_MODULES = {
    'mmcv.transforms': 'LoadImageFromFile RandomFlip Resize',
    'mmengine.dataset': 'DefaultSampler RepeatDataset default_collate',
    'mmengine.hooks': 'CheckpointHook',
    'mmpretrain.datasets': 'CustomDataset KFoldDataset PackInputs RandomResizedCrop',
    'mmpretrain.evaluation': 'Accuracy',
    'mmpretrain.models': 'GlobalAveragePooling ImageClassifier LinearClsHead ResNet',
    'torch.optim': 'SGD',
}
_names = itertools.count()


def write_config(folder, changes='', pure_python=False):
    """``changes`` is code that may edit ``train_set``, ``val_set``, the pipelines, the model and the evaluator."""
    text, header = _BODY.format(changes=changes), "default_scope = 'mmpretrain'\n"
    if pure_python:
        header = ''.join(f'from {module} import {", ".join(names.split())}\n' for module, names in _MODULES.items())
        for name in ' '.join(_MODULES.values()).split():
            text = text.replace(f"type='{name}'", f'type={name}')
    path = Path(folder, f'config{next(_names)}.py')
    path.write_text(header + text)
    return path


def write_data(root, **options):
    """Three classes, with two images of each in train/ and in val/, and lists that label them in another way."""
    write_classes(root, side=36, **options)
    for split in options.get('splits', ('train', 'val')):
        names = sorted(path.relative_to(root / split) for path in (root / split).rglob('*.png'))
        (root / f'{split}_list.txt').write_text(''.join(f'{name} {row % 2}\n' for row, name in enumerate(names)))
    return root


def runner_of(cfg, work_dir):
    cfg.update(work_dir=str(work_dir), experiment_name=f'ordinary{next(_names)}', log_level='ERROR')
    return build_runner(cfg)


def train(path, options=None, **flags):
    runner = runner_of(load_config(path, options, **flags), path.with_suffix(''))
    runner.train()
    return runner


def samples(cfg, loader='train_dataloader', root=None):
    """The path, from ``root`` if given, and the label of each sample of a loader."""
    with DefaultScope.overwrite_default_scope('mmpretrain'):
        dataset = DATASETS.build(cfg[loader].dataset)
    infos = [dataset.get_data_info(row) for row in range(len(dataset))]
    paths = [Path(info['img_path']).absolute() for info in infos]
    return [(str(path.relative_to(root) if root else path), info['gt_label']) for path, info in zip(paths, infos)]

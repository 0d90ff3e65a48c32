"""A small config of stock parts, and checkpoints of variations on it."""

import pickle

import torch
from mmengine.config import Config
from mmengine.registry import DefaultScope
from mmpretrain.registry import MODELS

from mmet.cli import main
from mmet.engine.checkpoints.card import card_of
from tests.weights.models import randomize

MEAN, STD = [120.0, 100.0, 80.0], [60.0, 50.0, 40.0]
RESNET = dict(
    type='ResNet',
    depth=18,
    stem_channels=8,
    base_channels=8,
    num_stages=1,
    strides=(1,),
    dilations=(1,),
    out_indices=(0,),
)
GREY = dict(
    model__backbone__in_channels=1,
    data_preprocessor=dict(mean=[110.0], std=[60.0]),
    load=dict(type='LoadImageFromFile', color_type='grayscale'),
)


def small_config(data='unused', load=None, steps=None, **options):
    """A keyword such as ``model__head__num_classes=3`` changes one entry."""
    load = load or dict(type='LoadImageFromFile')
    steps = [dict(type='ResizeEdge', scale=36), dict(type='CenterCrop', crop_size=32)] if steps is None else steps

    def loader(split, *more):
        pipeline = [load, *steps, *more, dict(type='PackInputs')]
        return dict(
            batch_size=4,
            sampler=dict(type='DefaultSampler', shuffle=bool(more)),
            dataset=dict(type='FolderDataset', data_root=str(data), split=split, pipeline=pipeline),
        )

    cfg = Config(
        dict(
            default_scope='mmpretrain',
            randomness=dict(seed=0),
            data_preprocessor=dict(mean=MEAN, std=STD, to_rgb=True),
            model=dict(
                type='ImageClassifier',
                backbone=RESNET,
                neck=dict(type='GlobalAveragePooling'),
                head=dict(type='LinearClsHead', num_classes=2, in_channels=8),
            ),
            train_dataloader=loader('train', dict(type='LanczosLowFreqResize')),
            train_cfg=dict(type='CurriculumTrainLoop', curriculum=[(0.2, 16), (0.8, 32)], final_size=32, max_epochs=2),
            optim_wrapper=dict(optimizer=dict(type='AdamW', lr=0.01)),
            default_hooks=dict(
                param_scheduler=dict(type='CurriculumParamSchedulerHook'),
                checkpoint=dict(type='CheckpointHook', save_best='auto', interval=1),
            ),
            custom_hooks=[dict(type='EMAHook', momentum=0.2)],
            val_dataloader=loader('val'),
            val_evaluator=dict(type='Accuracy'),
            val_cfg=dict(),
        )
    )
    cfg.merge_from_dict({key.replace('__', '.'): value for key, value in options.items()})
    return cfg


def write_config(path, data, **options):
    small_config(data, **options).dump(str(path))
    return str(path)


def save_untrained(path, classes=('green', 'red'), words=(), **options):
    """Save a model with random weights and its card, and return the model."""
    cfg = small_config(**{'model__head__num_classes': len(classes), **options})
    with DefaultScope.overwrite_default_scope('mmpretrain'):
        model = randomize(MODELS.build(dict(cfg.to_dict()['model'], data_preprocessor=cfg.data_preprocessor.copy())))
    metainfo = dict(classes=classes, class_words=words)
    meta = dict(mmet=dict(card=card_of(cfg, metainfo)), dataset_meta=metainfo)
    torch.save(dict(state_dict=model.state_dict(), meta=meta), path)
    return model


def samples_of_test(folder, *arguments):
    """What `mmet test` predicts, by path."""
    out = folder / 'tested.pkl'
    assert main(['test', *map(str, arguments), '--work-dir', str(folder / 'tested'), '--out', str(out)]) == 0
    return {sample['img_path']: sample for sample in pickle.loads(out.read_bytes())}

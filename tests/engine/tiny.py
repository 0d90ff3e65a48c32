"""A model, a dataset and a config small enough to train in a second, and a hook that records a run."""

import copy
import itertools
import json
import os
import signal
from pathlib import Path

import numpy as np
import torch
from mmengine.config import Config
from mmengine.dataset import BaseDataset
from mmengine.evaluator import BaseMetric
from mmengine.hooks import Hook
from mmengine.logging import MessageHub
from mmengine.model import BaseModule
from mmengine.runner import Runner
from mmpretrain.registry import DATASETS, HOOKS, METRICS, MODELS, TRANSFORMS
from torch import nn

from mmet.curriculum import current_stage

STAGES = [dict(share=0.2, size=8), dict(share=0.4, size=16), dict(share=0.4, size=24)]
# All that makes a step random or gives it a history.
HARD = dict(
    model__backbone=dict(type='TinyNet', dropout=0.2, norm=True),
    model__train_cfg=dict(augments=[dict(type='Mixup', alpha=0.8), dict(type='CutMix', alpha=1.0)]),
    train_dataloader__batch_size=2,
    train_cfg__total_batch_size=8,
)
_names = itertools.count()


@DATASETS.register_module(force=True)
class TinyDataset(BaseDataset):
    """Noise whose brightest channel is the class. An image's path is its index."""

    def __init__(self, length=48, **kwargs):
        self.length = length
        super().__init__(**{'serialize_data': False, **kwargs})  # Serialising collects all garbage.

    def load_data_list(self):
        return [dict(img_path=str(index), gt_label=index % 3) for index in range(self.length)]


@TRANSFORMS.register_module(force=True)
class LoadTiny:
    def __init__(self, log=None):
        self.log = log

    def __call__(self, results):
        image = np.random.RandomState(int(results['img_path'])).randint(0, 160, (24, 24, 3)).astype(np.uint8)
        image[..., results['gt_label']] += 60
        stage = current_stage()
        if self.log:
            with open(self.log, 'a') as file:
                file.write(json.dumps([int(results['img_path']), stage and stage.progress]) + '\n')
        return dict(results, img=image, img_shape=(24, 24), strength=stage and stage.strength)


@MODELS.register_module(force=True)
class TinyNet(BaseModule):
    def __init__(self, dropout=0.0, norm=False):
        super().__init__()
        norm = nn.BatchNorm2d(8) if norm else nn.Identity()
        self.layers = nn.Sequential(nn.Conv2d(3, 8, 4, 4), norm, nn.Tanh(), nn.Dropout(dropout))

    def forward(self, x):
        return (self.layers(x),)


@HOOKS.register_module(force=True)
class Recorder(Hook):
    """Keeps what each step was given, and the size of each input of the backbone."""

    def before_train(self, runner):
        self.steps, self.inputs = [], []
        backbone = getattr(runner.model, 'module', runner.model).backbone
        backbone.register_forward_pre_hook(lambda net, args: self.inputs.append((net.training, *args[0].shape)))

    def before_train_iter(self, runner, batch_idx, data_batch=None):
        samples = data_batch['data_samples']
        self.steps.append(
            dict(
                epoch=runner.epoch,
                iter=runner.iter,
                size=data_batch['inputs'].shape[-1],
                paths=[sample.img_path for sample in samples],
                strengths={sample.get('strength') for sample in samples},
                lr=runner.optim_wrapper.param_groups[0]['lr'],
            )
        )


@METRICS.register_module(force=True)
class Countdown(BaseMetric):
    """A score that improves with every step."""

    def process(self, data_batch, data_samples):
        self.results.append(0)

    def compute_metrics(self, results):
        return dict(loss=1000 - MessageHub.get_current_instance().get_info('iter'))


@METRICS.register_module(force=True)
class Confidence(BaseMetric):
    """The mean probability of the true class, which tells trials apart where accuracy is 100% for all."""

    default_prefix = 'true_class'

    def process(self, data_batch, data_samples):
        self.results += [float(sample['pred_score'][sample['gt_label']]) for sample in data_samples]

    def compute_metrics(self, results):
        return dict(confidence=100 * sum(results) / len(results))


class Interrupted(Exception):
    pass


@HOOKS.register_module(force=True)
class Mishap(Hook):
    """Before step ``at``, on one rank: raise, warn, spoil the weights, or send the process a signal."""

    def __init__(self, at, what='raise', rank=0):
        self.at, self.what, self.rank = at, what, rank

    def before_train_iter(self, runner, batch_idx, data_batch=None):
        if (runner.iter, runner.rank) != (self.at, self.rank):
            return
        if self.what == 'raise':
            raise Interrupted
        if self.what == 'warn':
            runner.logger.warning('Look at this.')
        elif self.what == 'nan':
            next(runner.model.parameters()).data.fill_(float('nan'))
        elif self.what == 'group':
            os.killpg(0, signal.SIGTERM)
        else:
            os.kill(os.getpid(), getattr(signal, self.what))


def tiny_config(work_dir, **options):
    """The config. A keyword such as ``train_cfg__max_epochs=2`` changes one entry."""
    pack = dict(type='PackInputs', meta_keys=('img_path', 'strength'))
    train_pipeline = [
        dict(type='LoadTiny'),
        dict(type='RandomFlip', prob=0.5),
        dict(type='CurriculumRandAugment', policies='timm_increasing', num_policies=1, magnitude_level=9),
        dict(type='LanczosLowFreqResize'),
        pack,
    ]
    val_loader = dict(
        batch_size=6,
        sampler=dict(type='DefaultSampler', shuffle=False),
        collate_fn=dict(type='default_collate'),
        dataset=dict(type='TinyDataset', length=12, pipeline=[dict(type='LoadTiny'), pack]),
    )
    cfg = Config(
        dict(
            custom_imports=dict(imports=['mmet', 'tests.engine.tiny']),
            default_scope='mmpretrain',
            work_dir=str(work_dir),
            experiment_name=f'tiny{os.getpid()}_{next(_names)}',
            log_level='INFO',
            randomness=dict(seed=1),
            env_cfg=dict(mp_cfg=dict(mp_start_method='fork'), dist_cfg=dict(backend='nccl')),
            data_preprocessor=dict(num_classes=3, mean=[100.0] * 3, std=[50.0] * 3),
            model=dict(
                type='ImageClassifier',
                backbone=dict(type='TinyNet'),
                neck=dict(type='GlobalAveragePooling'),
                head=dict(type='LinearClsHead', num_classes=3, in_channels=8),
            ),
            train_dataloader=dict(
                batch_size=8,
                sampler=dict(type='DefaultSampler', shuffle=True),
                collate_fn=dict(type='default_collate'),
                dataset=dict(type='TinyDataset', pipeline=train_pipeline),
            ),
            train_cfg=dict(type='CurriculumTrainLoop', curriculum=STAGES, final_size=24, max_epochs=4),
            optim_wrapper=dict(optimizer=dict(type='AdamW', lr=0.01)),
            param_scheduler=[
                dict(type='LinearLR', start_factor=0.1, end=1, convert_to_iter_based=True),
                dict(type='CosineAnnealingLR', begin=1, eta_min=1e-4, convert_to_iter_based=True),
            ],
            default_hooks=dict(
                param_scheduler=dict(type='CurriculumParamSchedulerHook', schedule_epochs=4),
                checkpoint=dict(type='CheckpointHook', interval=1),
            ),
            custom_hooks=[dict(type='Recorder')],
            val_dataloader=val_loader,
            val_evaluator=dict(type='Accuracy'),
            val_cfg=dict(),
            test_dataloader=val_loader,
            test_evaluator=dict(type='Accuracy'),
            test_cfg=dict(),
        ),
        format_python_code=False,
    )
    cfg.merge_from_dict({key.replace('__', '.'): value for key, value in copy.deepcopy(options).items()})
    return cfg


def train(work_dir, **options):
    """Train under a stock Runner, and return it."""
    runner = Runner.from_cfg(tiny_config(work_dir, **options))
    runner.train()
    return runner


def recorded(runner):
    return next(hook for hook in runner.hooks if isinstance(hook, Recorder))


def load(path):
    return torch.load(path, weights_only=True)


def assert_same_checkpoint(first, second):
    first, second = load(first), load(second)
    for key in ('state_dict', 'ema_state_dict'):
        torch.testing.assert_close(first.get(key, {}), second.get(key, {}), rtol=0, atol=0)
    torch.testing.assert_close(first['optimizer']['state'], second['optimizer']['state'], rtol=0, atol=0)
    assert first['optimizer']['param_groups'] == second['optimizer']['param_groups']


def progress_before_each(steps, budget=4):
    costs = [len(step['paths']) * (step['size'] / 24) ** 2 / 48 for step in steps]
    return np.cumsum([0, *costs]) / budget


def assert_same_weights(first, second, **tolerance):
    torch.testing.assert_close(first.model.state_dict(), second.model.state_dict(), **tolerance)


def log_of(runner):
    return next(Path(runner.log_dir).glob('*.log')).read_text()

"""``mmet test`` on each form of the same images, packed first where it says so."""

import pickle
import shlex

import pytest
import torch
from mmengine.config import Config
from mmpretrain.registry import MODELS

from mmet.cli import main
from tests.datasets.sources.downloads import ARCHIVES, IDS, IN_PLACE, write

MODEL = dict(
    type='ImageClassifier',
    backbone=dict(type='ResNet', depth=18, stem_channels=4, base_channels=4),
    neck=dict(type='GlobalAveragePooling'),
    head=dict(type='LinearClsHead', num_classes=len(IDS), in_channels=32),
)


@pytest.fixture(scope='module')
def command(tmp_path_factory):
    folder = tmp_path_factory.mktemp('model')
    pipeline = [dict(type='LoadImageFromFile'), dict(type='PackInputs')]
    Config(
        dict(
            default_scope='mmpretrain',
            model=MODEL,
            data_preprocessor=dict(mean=[100] * 3, std=[60] * 3),
            test_dataloader=dict(
                batch_size=1,
                dataset=dict(type='ImageNet', data_root='data/imagenet', split='val', pipeline=pipeline),
                sampler=dict(type='DefaultSampler', shuffle=False),
            ),
            test_evaluator=dict(type='Accuracy'),
            test_cfg={},
        )
    ).dump(folder / 'config.py')
    torch.manual_seed(0)
    torch.save(dict(state_dict=MODELS.build(MODEL).state_dict()), folder / 'model.pth')
    return ['test', str(folder / 'config.py'), str(folder / 'model.pth'), '--work-dir', str(folder)]


def scores(command, root):
    out = root.with_name('scores.pkl')
    if main([*command, '--data-root', str(root), '--out', str(out)]):
        return None
    return [(sample['gt_label'].item(), sample['pred_score'].tolist()) for sample in pickle.loads(out.read_bytes())]


@pytest.fixture(scope='module')
def clean(command, tmp_path_factory):
    rows = scores(command, write(tmp_path_factory.mktemp('clean') / 'data', IN_PLACE['folders']()))
    assert len({tuple(score) for _, score in rows}) == len(rows) == 9
    return rows


@pytest.mark.parametrize('layout', ['kaggle', 'tiny', 'unpacked with a packed kit'])
def test_in_place(command, clean, layout, tmp_path):
    assert scores(command, write(tmp_path / 'data', IN_PLACE[layout]())) == clean


@pytest.mark.parametrize('layout', ['originals', 'parquet', 'webdataset'])
def test_archives_by_following_the_advice(command, clean, layout, tmp_path, capsys):
    assert scores(command, write(tmp_path / 'my data', ARCHIVES[layout]())) is None
    pack, then = map(shlex.split, capsys.readouterr().err.splitlines()[-2:])
    assert main([*pack[1:], '--workers', '1']) == 0
    assert scores(command, tmp_path / then[-1]) == clean


def test_a_gzipped_tar_of_classes(command, clean, tmp_path):
    root = write(tmp_path / 'data', ARCHIVES['gzipped 22k']())
    assert main(['pack', str(root), str(tmp_path / 'pack'), '--workers', '1']) == 0
    assert scores(command, tmp_path / 'pack') == clean

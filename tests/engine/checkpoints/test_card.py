import io
from types import SimpleNamespace

import pytest
import torch
from mmengine.config import Config

from mmet.engine.checkpoints.card import make_card

LAZY = """
from mmcv.transforms import LoadImageFromFile
from mmpretrain.datasets import CustomDataset, PackInputs
from mmpretrain.models import ImageClassifier, ResNet
from torch.nn import GroupNorm
model = dict(type=ImageClassifier, backbone=dict(type=ResNet, depth=18, norm_cfg=dict(type=GroupNorm, num_groups=2),
             init_cfg=dict(type='Pretrained', checkpoint='torchvision://resnet18')))
data_preprocessor = dict(mean=(1.0, 2.0, 3.0))
val_dataloader = dict(dataset=dict(type='RepeatDataset', dataset=dict(
    type=CustomDataset, pipeline=[dict(type=LoadImageFromFile), dict(type=PackInputs)])))
"""


def card(cfg):
    dataset = SimpleNamespace(metainfo=dict(classes=('n1', 'n2'), class_words=('cat', 'dog')))
    file = io.BytesIO()
    torch.save(make_card(SimpleNamespace(cfg=cfg, train_dataloader=SimpleNamespace(dataset=dataset))), file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def test_a_pure_python_config_becomes_plain_data(tmp_path):
    (tmp_path / 'lazy.py').write_text(LAZY)
    made = card(Config.fromfile(tmp_path / 'lazy.py'))
    assert made['model'] == dict(
        type='ImageClassifier',
        backbone=dict(type='ResNet', depth=18, norm_cfg=dict(type='GN', num_groups=2)),
        data_preprocessor=dict(mean=(1.0, 2.0, 3.0)),
    )
    assert made['pipeline'] == [dict(type='LoadImageFromFile'), dict(type='PackInputs')]
    assert (made['classes'], made['class_words']) == (['n1', 'n2'], ['cat', 'dog'])


@pytest.mark.parametrize(
    ('cfg', 'problem'),
    [
        (Config({}), 'no model'),
        (Config(dict(model=dict(type='A'))), 'no pipeline'),
        (Config(dict(model=dict(type='A', act_layer=torch.nn.GELU))), 'GELU'),
        (Config(dict(model=dict(type='A'), default_scope='mmdet')), 'mmdet'),
        (None, 'NoneType'),
    ],
)
def test_what_cannot_be_described_is_saved_with_the_reason(cfg, problem):
    assert problem in card(cfg)['problem']

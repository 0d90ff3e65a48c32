import numpy as np
import pytest
import torch
from mmengine.config import Config
from mmengine.dataset import Compose, default_collate
from mmengine.registry import DefaultScope
from mmpretrain.registry import MODELS

from mmet.engine.config.tta import enable_tta
from mmet.errors import SetupError
from tests.weights.models import VIT, randomize


def test_a_classifier_averages_its_scores_on_an_image_and_its_mirror():
    head = dict(type='VisionTransformerClsHead', in_channels=16, num_classes=3)
    wrapped = dict(type='RepeatDataset', dataset=dict(pipeline=[dict(type='PackInputs')]))
    cfg = Config(
        dict(model=dict(type='ImageClassifier', backbone=VIT, head=head), test_dataloader=dict(dataset=wrapped))
    )
    enable_tta(cfg)
    image = np.random.RandomState(0).randn(64, 64, 3).astype(np.float32)
    with DefaultScope.overwrite_default_scope('mmpretrain'):
        model = randomize(MODELS.build(cfg.model))
        views = Compose(cfg.test_dataloader.dataset.dataset.pipeline)(dict(img=image))
    (result,) = model.test_step(default_collate([views]))

    tensor = torch.from_numpy(image).permute(2, 0, 1)
    expected = model.module(torch.stack([tensor, tensor.flip(2)])).softmax(1)
    assert not torch.allclose(expected[0], expected[1])
    torch.testing.assert_close(result.pred_score, expected.mean(0))


def test_a_detector_is_told_which_views_are_mirrored():
    pipeline = [dict(type='PackDetInputs', meta_keys=('img_id', 'flip'))]
    cfg = Config(dict(default_scope='mmdet', model={}, test_dataloader=dict(dataset=dict(pipeline=pipeline))))
    enable_tta(cfg)
    assert cfg.model.type == 'DetTTAModel'
    (pack,) = cfg.test_dataloader.dataset.pipeline[0].transforms[1]
    assert pack.meta_keys == ('img_id', 'flip', 'flip_direction')


@pytest.mark.parametrize(('scope', 'cause'), [('mmpose', 'tta_model'), ('mmpretrain', 'test_dataloader')])
def test_what_is_lacking_is_named(scope, cause):
    with pytest.raises(SetupError, match=cause):
        enable_tta(Config(dict(default_scope=scope, model={})))

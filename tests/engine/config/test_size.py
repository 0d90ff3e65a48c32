import numpy as np
import pytest
from mmengine.dataset import Compose
from mmengine.registry import DefaultScope
from PIL import Image

from mmet.engine.config.reading import load_config
from mmet.engine.config.size import set_size
from mmet.errors import SetupError


@pytest.mark.parametrize(
    'name',
    [
        'custom/resnet_112px.py',
        'et++/resnet50.py',
        'mmpretrain::resnet/resnet18_8xb32_in1k.py',
        'mmpretrain::efficientnet/efficientnet-b0_8xb32_in1k.py',
    ],
)
def test_every_pipeline_gives_the_new_size(name, tmp_path):
    cfg = load_config(name)
    assert '160 in place of' in ' '.join(set_size(cfg, 160))
    assert cfg.train_cfg.get('final_size', 160) == 160
    Image.fromarray(np.zeros((300, 400, 3), np.uint8)).save(tmp_path / 'image.jpg')
    for loader in (cfg.train_dataloader, cfg.val_dataloader, cfg.test_dataloader):
        with DefaultScope.overwrite_default_scope('mmpretrain'):
            pipeline = Compose(loader.dataset.pipeline)
        assert pipeline(dict(img_path=str(tmp_path / 'image.jpg')))['inputs'].shape == (3, 160, 160)


def test_the_centre_crop_keeps_its_share_of_the_image():
    cfg = load_config('custom/resnet_112px.py')
    list(set_size(cfg, 224))
    assert cfg.test_dataloader.dataset.pipeline[1].scale == 256
    assert not list(set_size(cfg, 224))


def test_stages_that_are_written_out_are_refused():
    cfg = load_config('custom/resnet_112px.py', {'train_cfg.curriculum': [(0.5, 64), (0.5, 112)]})
    with pytest.raises(SetupError, match='written out'):
        list(set_size(cfg, 96))

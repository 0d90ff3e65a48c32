import pytest
from mmengine.config import Config

from mmet.compat.configs import configs_dir
from mmet.errors import SetupError


def test_a_config_inherits_from_a_shipped_one(tmp_path):
    (tmp_path / 'mine.py').write_text("_base_ = ['mmet::et++/swin_t.py']\ntrain_cfg = dict(max_epochs=7)\n")
    expected = Config.fromfile(configs_dir() / 'et++/swin_t.py')
    expected.train_cfg.max_epochs = 7
    assert Config.fromfile(tmp_path / 'mine.py').to_dict() == expected.to_dict()


def test_other_prefixes_still_work(tmp_path):
    (tmp_path / 'mine.py').write_text("_base_ = 'mmpretrain::_base_/models/resnet18.py'\n")
    assert Config.fromfile(tmp_path / 'mine.py').model.backbone.depth == 18


def test_a_slip_gets_a_suggestion(tmp_path):
    (tmp_path / 'mine.py').write_text("_base_ = 'mmet::et++/swin-t.py'\n")
    with pytest.raises(SetupError, match=r'Did you mean et\+\+/swin_t.py'):
        Config.fromfile(tmp_path / 'mine.py')

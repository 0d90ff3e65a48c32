import copy

import pytest
from mmengine.model import BaseModule

import mmet  # noqa: F401


def test_init_cfg_is_a_plain_attribute_for_other_modules():
    module = BaseModule(dict(type='Constant', val=1))
    assert not hasattr(BaseModule, 'init_cfg') and 'init_weights' not in vars(module)
    assert copy.deepcopy(module).init_cfg == dict(type='Constant', val=1)
    del module.init_cfg
    assert not hasattr(module, 'init_cfg')
    with pytest.raises(AttributeError):
        del module.init_cfg

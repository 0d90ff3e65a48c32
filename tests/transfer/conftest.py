import pytest
from mmengine.registry import DefaultScope

from mmet.errors import SetupError
from mmet.transfer import require


@pytest.fixture(scope='session')
def toolboxes():
    """Skips unless mmdet, mmseg and a compiled mmcv are installed."""
    try:
        require('mmdet')
        require('mmseg')
    except SetupError as error:
        pytest.skip(str(error))


@pytest.fixture(autouse=True)
def restore_default_scope():
    """A Runner leaves its toolbox as the default scope, in which later tests would look their names up."""
    before = DefaultScope._instance_dict.copy()
    yield
    DefaultScope._instance_dict.clear()
    DefaultScope._instance_dict.update(before)
